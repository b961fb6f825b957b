// Reads exact amounts from a socket, as a login needs, and closes one without losing its last words.
import type { Socket } from "node:net";
import { HEADER, NOTHING } from "./messages.ts";

export const TUNING = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 10_000, allowHalfOpen: true };

const FLUSH_MS = 30_000;
const LINGER_MS = 500;

export class Gone extends Error {
  readonly socket: Socket;

  constructor(socket: Socket) {
    super("the connection was closed");
    this.socket = socket;
  }
}

/** Resolves to what `look` finds, which it tries whenever more has arrived. It rejects if a socket ends first. */
function watch<T>(sockets: Socket[], look: () => T | undefined): Promise<T> {
  return new Promise((resolve, reject) => {
    const events = ["readable", "end", "close"];
    const check = (): void => {
      const found = look();
      const gone = sockets.find((socket) => socket.destroyed || socket.readableEnded);
      if (found !== undefined) resolve(found);
      else if (gone) reject(new Gone(gone));
      else return;
      for (const socket of sockets) for (const event of events) socket.off(event, check);
    };
    for (const socket of sockets) for (const event of events) socket.on(event, check);
    check();
  });
}

/** Whatever came behind these bytes stays in the socket. */
export async function take(socket: Socket, count: number): Promise<Buffer> {
  if (count === 0) return NOTHING;
  const bytes = await watch<Buffer>([socket], () => socket.read(count) ?? undefined);
  if (bytes.length < count) throw new Gone(socket);
  return bytes;
}

/** A whole message, or undefined if its length is impossible or its body is over the limit. */
export async function takeMessage(socket: Socket, longest: number): Promise<Buffer | undefined> {
  const header = await take(socket, HEADER);
  const size = header.readInt32BE(1) - 4;
  return size < 0 || size > longest ? undefined : Buffer.concat([header, await take(socket, size)]);
}

export const firstToSpeak = (...sockets: Socket[]): Promise<Socket> =>
  watch(sockets, () => sockets.find((socket) => socket.readableLength > 0));

export const closing = (socket: Socket): Promise<void> =>
  new Promise((resolve) => (socket.closed ? resolve() : socket.once("close", () => resolve())));

/** Closing with input unread would reset the connection, and the peer could lose `last`. So input is drained for a while. */
export function hangUp(socket: Socket, last: Buffer = NOTHING): void {
  if (socket.destroyed) return;
  let timer = setTimeout(() => socket.destroy(), FLUSH_MS);
  const linger = (): void => {
    clearTimeout(timer);
    timer = setTimeout(() => socket.destroy(), LINGER_MS);
  };
  socket.once("close", () => clearTimeout(timer));
  if (socket.writableFinished) linger();
  else socket.once("finish", linger);
  if (!socket.writableEnded) socket.end(last);
  socket.on("readable", () => {
    while (socket.read() !== null);
  });
}
