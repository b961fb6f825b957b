import { startProxy } from "../support/proxy.ts";
import { APPLICATION } from "./session.ts";

/** Counts each worker process's backends as the server sees them, so those that it has abandoned count too. */
export class Connections {
  /** The most that one process has had at once. */
  peak = 0;
  #ownerOfPort = new Map();
  #proxies = [];

  /** A URL whose connections are put down to whatever `owner()` gives as each is made. */
  async urlFor(url, owner) {
    const proxy = await startProxy(url, (port) => this.#ownerOfPort.set(port, owner()));
    this.#proxies.push(proxy);
    return proxy.url;
  }

  async sample(query) {
    const backends = await query(
      "select client_port from pg_stat_activity where datname = current_database() and application_name <> $1",
      [APPLICATION],
    );
    const counts = new Map();
    for (const { client_port } of backends) {
      const owner = this.#ownerOfPort.get(client_port);
      if (owner) counts.set(owner, (counts.get(owner) ?? 0) + 1);
    }
    this.peak = Math.max(this.peak, ...counts.values());
  }

  cut(chosen) {
    for (const proxy of this.#proxies) proxy.cut(chosen);
  }

  close() {
    for (const proxy of this.#proxies) proxy.close();
  }
}
