import { once } from "node:events";
import type { AddressInfo, Server } from "node:net";
import { codeOf, messageOf, RowcallError } from "../../core/common/errors.ts";

/** Resolves to the address that was really bound, and the host and port for a URL. `what` names the server in errors. */
export async function listen(
  server: Server,
  what: string,
  port: number,
  host: string | undefined,
): Promise<{ address: string; authority: string }> {
  await once(server.listen(port, host), "listening").catch((cause) => {
    const reason = codeOf(cause) === "EADDRINUSE" ? "it is in use" : messageOf(cause);
    throw new RowcallError(
      "port_unavailable",
      `The ${what} cannot have port ${port}: ${reason}. Choose another.`,
      { cause },
    );
  });
  const bound = server.address() as AddressInfo;
  const shown = /^(::|0\.0\.0\.0)$/.test(bound.address)
    ? "localhost"
    : bound.family === "IPv6"
      ? `[${bound.address}]`
      : bound.address;
  return { address: bound.address, authority: `${shown}:${bound.port}` };
}
