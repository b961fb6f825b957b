// Reaches the server as the worker's own connections do, but says nothing of who the worker is.
import { once } from "node:events";
import { connect, isIP, type Socket } from "node:net";
import { type ConnectionOptions, connect as connectTls } from "node:tls";
import pg from "pg";
import { messageOf, RowcallError } from "../../../core/common/errors.ts";
import { ALPN, int32, packet, SSL_REQUEST, typeOf } from "./messages.ts";
import { closing, TUNING, take } from "./sockets.ts";

const CONNECT_MS = 10_000;

export interface Upstream {
  socket: Socket;
  /** Whether the server can tell from the connection itself that it is the worker's. */
  identifiesWorker: boolean;
}

interface Target {
  host: string;
  port: number;
  ssl: boolean | ConnectionOptions;
  sslNegotiation?: string;
}

export const unreachable = (cause: unknown): RowcallError =>
  new RowcallError(
    "sql_upstream_unreachable",
    `The SQL port cannot reach the database for a client: ${messageOf(cause)}. Check that the server is up and takes more connections.`,
    { cause },
  );

async function reached(socket: Socket, event: string): Promise<void> {
  const closed = closing(socket).then(() => Promise.reject(new Error("the connection was closed")));
  await Promise.race([once(socket, event), closed]);
}

async function askForTls(socket: Socket): Promise<void> {
  socket.write(packet(int32(SSL_REQUEST)));
  if (typeOf(await take(socket, 1)) !== "S") throw new Error("the server does not offer TLS");
  if (socket.readableLength > 0) throw new Error("the server sent plain bytes where TLS should begin");
}

/** `own` is given each socket as it is made, and must listen for its errors. */
export async function connectUpstream(
  config: pg.ClientConfig,
  own: (socket: Socket) => void,
): Promise<Upstream> {
  const { host, port, ssl, sslNegotiation } = new pg.Client(config) as Target;
  const isUnix = host.startsWith("/");
  const plain = connect({ ...TUNING, ...(isUnix ? { path: `${host}/.s.PGSQL.${port}` } : { host, port }) });
  own(plain);
  let socket = plain;
  const timer = setTimeout(
    () => socket.destroy(new Error("connecting timed out")),
    config.connectionTimeoutMillis || CONNECT_MS,
  );
  try {
    await reached(plain, "connect");
    if (!ssl) return { socket, identifiesWorker: isUnix };
    const isDirect = sslNegotiation === "direct";
    if (!isDirect) await askForTls(plain);
    const given: ConnectionOptions = typeof ssl === "object" ? ssl : {};
    socket = connectTls({
      host,
      ...given,
      // pg hides the key from a plain copy.
      key: given.key,
      ...(isDirect && { ALPNProtocols: [ALPN] }),
      ...(isIP(host) === 0 && { servername: host }),
      socket: plain,
    });
    own(socket);
    await reached(socket, "secureConnect");
    return { socket, identifiesWorker: isUnix || Boolean(given.cert || given.pfx || given.secureContext) };
  } catch (error) {
    const cause = socket.errored ?? error;
    socket.destroy();
    throw unreachable(cause);
  } finally {
    clearTimeout(timer);
  }
}
