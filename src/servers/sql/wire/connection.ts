// One client, from its first byte until all its sockets are closed.
import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import type pg from "pg";
import { codeOf, ignore } from "../../../core/common/errors.ts";
import type { Encrypt } from "./encryption.ts";
import type { Fields, Intercept } from "./interceptor.ts";
import { logIn } from "./login.ts";
import { BROKEN, fatal, Refusal, SHUTTING_DOWN } from "./messages.ts";
import { Relay } from "./relay.ts";
import { closing, firstToSpeak, Gone, hangUp } from "./sockets.ts";
import { isCancel, markedStartup, takeOpening } from "./startup.ts";
import { connectUpstream, type Upstream, unreachable } from "./upstream.ts";

/** Postgres's default for `authentication_timeout`. */
const LOGIN_MS = 60_000;

const TOO_SLOW: Fields = { C: "57014", M: "Logging in to Rowcall's SQL port took over a minute." };
const UNREACHABLE: Fields = {
  C: "08006",
  M: "Rowcall's SQL port cannot reach the database. See the worker's log, and try again.",
};

export interface Settings {
  upstream: pg.ClientConfig;
  database: string;
  mark: string;
  intercept: Intercept;
  encrypt: Encrypt | undefined;
  /** Whether other machines can reach the port. */
  isExposed: boolean;
  onError(error: unknown): void;
}

export class Connection {
  readonly closed: Promise<void>;
  readonly #settings: Settings;
  readonly #sockets: Socket[] = [];
  readonly #deadline = setTimeout(() => this.end(TOO_SLOW), LOGIN_MS);
  /** It is undefined during a TLS handshake, when nothing can be said to the client. */
  #client: Socket | undefined;
  #server: Socket | undefined;
  #relay: Relay | undefined;
  #isEnded = false;

  constructor(socket: Socket, settings: Settings) {
    this.#settings = settings;
    this.#client = socket;
    this.#own(socket);
    socket.once("close", () => this.#relay || this.end());
    this.closed = this.#start(socket)
      .catch((error) => this.#fail(error))
      .then(async () => {
        clearTimeout(this.#deadline);
        await Promise.all(this.#sockets.map(closing));
      });
  }

  end(error?: Fields): void {
    if (this.#relay) {
      this.#relay.end(error ?? BROKEN);
    } else if (!this.#isEnded) {
      this.#isEnded = true;
      this.#server?.destroy();
      if (this.#client) hangUp(this.#client, error && fatal(error));
      else this.destroy();
    }
  }

  endWhenIdle(): void {
    if (this.#relay) this.#relay.endWhenIdle();
    else this.end(SHUTTING_DOWN);
  }

  destroy(): void {
    for (const socket of this.#sockets.toReversed()) socket.destroy();
  }

  #own(socket: Socket): void {
    // A socket that fails also closes, and that is what the rest listens for.
    this.#sockets.push(socket.on("error", ignore));
    if (this.#isEnded) socket.destroy();
  }

  async #start(plain: Socket): Promise<void> {
    const { encrypt, database, mark, isExposed, intercept, onError } = this.#settings;
    let client = plain;
    const secure = async (handshake: Encrypt): Promise<TLSSocket> => {
      this.#client = undefined;
      const socket = await handshake(plain);
      this.#own(socket);
      this.#client = client = socket;
      return socket;
    };
    const opening = await takeOpening(plain, encrypt && (() => secure(encrypt)));
    if (isCancel(opening)) return this.#cancel(opening);
    if (isExposed && !(client instanceof TLSSocket))
      throw new Refusal(
        "28000",
        "Rowcall's SQL port needs TLS. Connect with sslmode=verify-full or require.",
      );
    const startup = markedStartup(opening, database, mark);
    const upstream = await this.#connect();
    upstream.socket.write(startup);
    if ((await logIn(client, upstream, isExposed)) && !this.#isEnded)
      this.#relay = new Relay(client, upstream.socket, intercept, onError);
    else this.end();
  }

  /** A client takes the close to mean that the server has acted, and only then sends its next query. */
  async #cancel(request: Buffer): Promise<void> {
    const { socket } = await this.#connect();
    socket.write(request);
    await firstToSpeak(socket).catch(ignore);
    this.end();
  }

  #connect(): Promise<Upstream> {
    return connectUpstream(this.#settings.upstream, (socket) => {
      this.#server = socket;
      this.#own(socket);
    });
  }

  #fail(error: unknown): void {
    if (this.#isEnded) return;
    if (error instanceof Refusal) this.end(error.fields);
    else if (error instanceof Gone && error.socket !== this.#server) this.end();
    else {
      const isUnreachable = error instanceof Gone || codeOf(error) === "sql_upstream_unreachable";
      this.#settings.onError(error instanceof Gone ? unreachable(error) : error);
      this.end(isUnreachable ? UNREACHABLE : BROKEN);
    }
  }
}
