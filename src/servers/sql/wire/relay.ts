// Moves bytes between a client that has logged in and the server, and ends both together.
import type { Socket } from "node:net";
import { answerReader } from "./answers.ts";
import { Framer } from "./framer.ts";
import type { Fields, Intercept } from "./interceptor.ts";
import { BROKEN, fatal, Refusal, SHUTTING_DOWN } from "./messages.ts";
import { Pipeline } from "./pipeline.ts";
import { requestReader } from "./requests.ts";
import type { Session } from "./session.ts";
import { hangUp } from "./sockets.ts";

/** How long a fatal error waits for the end of a message that is on its way to the client. */
const BOUNDARY_MS = 1000;

export class Relay {
  readonly #client: Socket;
  readonly #server: Socket;
  readonly #onError: (error: unknown) => void;
  readonly #session: Session;
  readonly #requests: Framer;
  readonly #answers: Framer;
  #state: "starting" | "open" | "ending" | "closed" = "starting";
  #endsWhenIdle = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(client: Socket, server: Socket, intercept: Intercept, onError: (error: unknown) => void) {
    this.#client = client;
    this.#server = server;
    this.#onError = onError;
    const send = (bytes: Buffer): void => {
      if (this.#state === "open" && server.writable) server.write(bytes);
    };
    const interceptor = intercept((error) =>
      this.#state === "starting" ? queueMicrotask(() => this.end(error)) : this.end(error),
    );
    this.#session = { pipeline: new Pipeline(), parameters: new Map(), interceptor, send };
    const later = (replacement: Promise<Buffer>): void => {
      replacement.then(
        (bytes) => this.#step(() => this.#requests.resume(bytes)),
        (error) => this.#fail(error),
      );
    };
    this.#requests = new Framer(requestReader(this.#session, later), send);
    this.#answers = new Framer(
      answerReader(this.#session),
      (bytes) => client.writable && client.write(bytes),
    );
    this.#state = "open";

    const regulate = (): void => this.#regulate();
    const close = (): void => this.#close();
    client.on("data", (chunk) => this.#state === "open" && this.#step(() => this.#requests.push(chunk)));
    server.on("data", (chunk) => this.#step(() => this.#answers.push(chunk)));
    client.on("drain", regulate).on("end", regulate).on("close", close);
    server.on("drain", regulate).on("end", close).on("close", close);
    if (client.destroyed || server.destroyed || server.readableEnded) close();
    else regulate();
  }

  /** Closes the connection with a fatal error, which never lands inside another message. */
  end(error: Fields): void {
    if (this.#state !== "open") return;
    const last = fatal(error);
    this.#state = "ending";
    this.#requests.stop();
    this.#timer = setTimeout(() => this.#close(), BOUNDARY_MS);
    this.#answers.stop(() => this.#close(last));
  }

  endWhenIdle(): void {
    this.#endsWhenIdle = true;
    this.#regulate();
  }

  #step(work: () => void): void {
    if (this.#state === "closed") return;
    try {
      work();
    } catch (error) {
      this.#fail(error);
    }
    this.#regulate();
  }

  #fail(error: unknown): void {
    if (!(error instanceof Refusal)) this.#onError(error);
    this.end(error instanceof Refusal ? error.fields : BROKEN);
  }

  /** Reads from each side only while the other keeps up, and does what was waiting for a lull. */
  #regulate(): void {
    if (this.#state === "closed") return;
    const client = this.#client;
    const server = this.#server;
    const { isWaiting, isEmpty } = this.#requests;
    if (isWaiting || server.writableNeedDrain) client.pause();
    else client.resume();
    if (client.writableNeedDrain) server.pause();
    else server.resume();
    if (client.readableEnded && !isWaiting) {
      // After a Terminate the server answers what it has been sent, and closes in its turn. Any other client has died.
      if (!this.#session.pipeline.isTerminated) this.#close();
      else if (server.writable) server.end();
    }
    if (this.#endsWhenIdle && isEmpty && this.#session.pipeline.isIdle) this.end(SHUTTING_DOWN);
  }

  #close(last?: Buffer): void {
    if (this.#state === "closed") return;
    this.#state = "closed";
    clearTimeout(this.#timer);
    this.#session.pipeline.close();
    hangUp(this.#client, last);
    hangUp(this.#server);
    // The interceptor may be in the middle of the call that ended the connection.
    Promise.resolve()
      .then(() => this.#session.interceptor.closed())
      .catch(this.#onError);
  }
}
