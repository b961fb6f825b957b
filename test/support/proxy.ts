import { once } from "node:events";
import { connect, createServer } from "node:net";

/**
 * A TCP proxy on loopback to the database at `url`, which can cut its connections or silently drop their bytes.
 * `onLink` is told each connection's `client_port`, as Postgres sees it.
 */
export async function startProxy(url, onLink = () => {}) {
  const target = new URL(url);
  const links = new Set();
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port: Number(target.port), host: target.hostname, noDelay: true });
    far.on("connect", () => onLink(far.localPort));
    const link = { near, far, greeting: undefined, silent: false };
    links.add(link);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on("data", (bytes) => {
        link.greeting ??= bytes.toString("latin1");
        if (!link.silent) to.write(bytes);
      });
      from.on("error", () => {});
      from.on("close", () => {
        if (link.silent) return;
        to.end();
        links.delete(link);
      });
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cut = (chosen = () => true) => {
    for (const link of [...links].filter(chosen)) {
      link.near.destroy();
      link.far.destroy();
      links.delete(link);
    }
  };
  return {
    url: Object.assign(new URL(url), { port: server.address().port }).href,
    cut,
    /** Leaves open, but mute, the connections whose start-up message matches. Returns how many. */
    silence(pattern = /./) {
      const matching = [...links].filter(({ greeting }) => pattern.test(greeting));
      for (const link of matching) link.silent = true;
      return matching.length;
    },
    close() {
      server.close();
      cut();
    },
  };
}
