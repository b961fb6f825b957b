// What a client sends before it logs in.
import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import {
  ALPN,
  asBytes,
  CANCEL_REQUEST,
  GSS_REQUEST,
  malformed,
  packet,
  Refusal,
  SSL_REQUEST,
  strings,
  stringsOf,
} from "./messages.ts";
import { firstToSpeak, take } from "./sockets.ts";

const LONGEST_PACKET = 10_000;
const TLS_HANDSHAKE = 0x16;
/** Protocol 3.0 has a key of 4 bytes, and 3.2 allows 256. */
const CANCEL_SIZES = { least: 16, most: 12 + 256 };

export const isCancel = (opening: Buffer): boolean => opening.readInt32BE(4) === CANCEL_REQUEST;

async function takePacket(socket: Socket): Promise<Buffer> {
  const length = (await take(socket, 4)).readInt32BE();
  if (length < 8 || length > LONGEST_PACKET) throw malformed("a start-up packet of an impossible length");
  return packet(await take(socket, length - 4));
}

/** Answers requests for encryption, and resolves to the start-up packet or the cancel request that follows. */
export async function takeOpening(
  plain: Socket,
  encrypt: (() => Promise<TLSSocket>) | undefined,
): Promise<Buffer> {
  let socket = plain;
  await firstToSpeak(plain);
  const first: Buffer = plain.read();
  plain.unshift(first);
  if (encrypt && first[0] === TLS_HANDSHAKE) {
    const secure = await encrypt();
    if (secure.alpnProtocol !== ALPN) throw malformed(`direct TLS without the ALPN name "${ALPN}"`);
    socket = secure;
  }
  for (const asked = new Set<number>(); ; ) {
    const opening = await takePacket(socket);
    const code = opening.readInt32BE(4);
    if (isCancel(opening) && (opening.length < CANCEL_SIZES.least || opening.length > CANCEL_SIZES.most))
      throw malformed("a cancel request of an impossible length");
    if (code !== SSL_REQUEST && code !== GSS_REQUEST) return opening;
    if (asked.has(code) || socket instanceof TLSSocket) throw malformed("a second request for encryption");
    // Someone on the path could have put them there, to be taken for the client's.
    if (socket.readableLength > 0) throw malformed("plain bytes behind a request for encryption");
    asked.add(code);
    const accepts = encrypt && code === SSL_REQUEST;
    socket.write(accepts ? "S" : "N");
    if (accepts) socket = await encrypt();
  }
}

function parametersOf(startup: Buffer): [string, string][] {
  const texts = stringsOf(startup, 8);
  const isClosed = startup.at(-1) === 0 && texts.pop() === "" && texts.length % 2 === 0;
  const pairs = texts.flatMap((name, at): [string, string][] =>
    at % 2 ? [] : [[name, texts[at + 1] ?? ""]],
  );
  if (!isClosed || pairs.some(([name]) => name === ""))
    throw malformed("a start-up packet whose names and values do not pair up");
  return pairs;
}

/** The start-up packet to give the server for a client's. It throws if the client may not have what it asks for. */
export function markedStartup(startup: Buffer, database: string, mark: string): Buffer {
  if (startup.readUInt16BE(4) !== 3)
    throw new Refusal("0A000", "Rowcall's SQL port speaks only version 3 of Postgres's protocol.");
  const pairs = parametersOf(startup);
  // Of several with one name, Postgres takes the last.
  const last = (wanted: string): [string, string] | undefined => pairs.findLast(([name]) => name === wanted);
  if (pairs.some(([name, value]) => name === "replication" && !/^(false|off|no|0)$/i.test(value))) {
    throw new Refusal(
      "0A000",
      "Rowcall's SQL port does not carry replication. Connect to Postgres itself for that.",
    );
  }
  if ((last("database")?.[1] || last("user")?.[1]) !== asBytes(database)) {
    throw new Refusal(
      "3D000",
      `Rowcall's SQL port serves only the database "${database}". Name that one, or connect to Postgres itself.`,
    );
  }
  const options = last("options");
  const marking = ` -c ${asBytes(mark)}`;
  if (options) options[1] += marking;
  else pairs.push(["options", marking]);
  const marked = packet(startup.subarray(4, 8), strings(...pairs.flat(), ""));
  if (marked.length <= LONGEST_PACKET) return marked;
  throw new Refusal(
    "08P01",
    "The start-up packet leaves no room for the setting that Rowcall's SQL port adds. Shorten its options.",
  );
}
