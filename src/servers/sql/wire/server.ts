// A port that speaks Postgres's protocol, and gives each client a connection of its own to the server.
import { createServer } from "node:net";
import type { SecureContextOptions } from "node:tls";
import type pg from "pg";
import { RowcallError } from "../../../core/common/errors.ts";
import { listen } from "../../http/listen.ts";
import { isLoopback } from "../../http/loopback.ts";
import type { Serving } from "../../http/serve.ts";
import { Connection } from "./connection.ts";
import { encryption } from "./encryption.ts";
import { checkSqlExposure } from "./exposure.ts";
import type { Intercept } from "./interceptor.ts";
import { SHUTTING_DOWN } from "./messages.ts";
import { TUNING } from "./sockets.ts";

/** At a close, how long a connection may stay busy, and then how long its client has to take the error. */
const [BUSY_MS, PARTING_MS] = [2000, 1000];

export interface WireOptions {
  port: number;
  host: string;
  tls?: SecureContextOptions;
  /** Says where the server is and how to check it. Its user and password are never sent. */
  upstream: pg.ClientConfig;
  /** The only database that a client may ask for. */
  database: string;
  /** A setting that each session starts with, as `name=value`. */
  mark: string;
  intercept: Intercept;
  onError(error: unknown): void;
}

export async function serveWire(options: WireOptions): Promise<Serving> {
  const { port, host, tls, upstream, database, mark, intercept } = options;
  checkSqlExposure(host, Boolean(tls));
  if (upstream.stream) {
    throw new RowcallError(
      "sql_needs_address",
      "The SQL port cannot reach the database through a pool's own `stream`. Name the database by its host and port, or by a Unix socket.",
    );
  }
  const onError = (error: unknown): void => {
    try {
      options.onError(error);
    } catch {
      // There is nowhere left to report it, and one connection must not end the process.
    }
  };
  const encrypt = tls && encryption(tls);
  const server = createServer(TUNING);
  const { address, authority } = await listen(server, "SQL port", port, host);
  try {
    checkSqlExposure(address, Boolean(tls));
  } catch (error) {
    server.close();
    throw error;
  }

  const isExposed = !isLoopback(host) || !isLoopback(address);
  const settings = { upstream, database, mark, intercept, encrypt, isExposed, onError };
  const connections = new Set<Connection>();
  server.on("error", onError).on("connection", (socket) => {
    const connection = new Connection(socket, settings);
    connections.add(connection);
    connection.closed.then(() => connections.delete(connection));
  });

  return {
    url: `postgres://${authority}/${encodeURIComponent(database)}`,
    async close() {
      const stopped = new Promise((resolve) => server.close(resolve));
      const open = [...connections];
      for (const connection of open) connection.endWhenIdle();
      const timers = [
        setTimeout(() => {
          for (const connection of open) connection.end(SHUTTING_DOWN);
        }, BUSY_MS),
        setTimeout(() => {
          for (const connection of open) connection.destroy();
        }, BUSY_MS + PARTING_MS),
      ];
      await Promise.all([stopped, ...open.map(({ closed }) => closed)]);
      for (const timer of timers) clearTimeout(timer);
    },
  };
}
