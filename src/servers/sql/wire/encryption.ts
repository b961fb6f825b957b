import type { Socket } from "node:net";
import { createServer, type SecureContextOptions, type TLSSocket } from "node:tls";
import { ALPN } from "./messages.ts";
import { Gone } from "./sockets.ts";

/** Runs the server's side of a TLS handshake on a socket that is already open. */
export type Encrypt = (socket: Socket) => Promise<TLSSocket>;

/** A TLS server does not say which socket it has wrapped, but the two have the same ends. */
const endsOf = (socket: Socket): string =>
  `${socket.localAddress} ${socket.remoteAddress} ${socket.remotePort}`;

export function encryption(options: SecureContextOptions): Encrypt {
  const waiting = new Map<string, (socket: TLSSocket) => void>();
  const server = createServer({ ...options, ALPNProtocols: [ALPN] }, (socket) => {
    socket.allowHalfOpen = true;
    const resolve = waiting.get(endsOf(socket));
    if (resolve) resolve(socket);
    else socket.destroy();
  }).on("tlsClientError", (_, socket) => socket.destroy());
  return (socket) =>
    new Promise((resolve, reject) => {
      if (socket.destroyed) throw new Gone(socket);
      const ends = endsOf(socket);
      waiting.set(ends, resolve);
      socket.once("close", () => {
        if (waiting.get(ends) === resolve) waiting.delete(ends);
        reject(new Gone(socket));
      });
      // A client that leaves in the middle of the handshake is owed nothing.
      socket.allowHalfOpen = false;
      server.emit("connection", socket);
    });
}
