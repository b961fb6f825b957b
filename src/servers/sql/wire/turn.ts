// Runs an interceptor's queries in a client's session, while one of the client's messages is held back.
import { ignore } from "../../../core/common/errors.ts";
import type { Backend } from "./interceptor.ts";
import { asBytes, int16, int32, message, strings, typeOf } from "./messages.ts";
import type { Probe } from "./pipeline.ts";
import type { Session } from "./session.ts";

type Rows = Probe["rows"];

const NAME = "rowcall.probe";
const FLUSH = message("H");
const SYNC = message("S");
const CLOSES = [message("C", strings(`P${NAME}`)), message("C", strings(`S${NAME}`))];

/** It closes first as well, since a probe that failed has left its statement behind. */
const probing = (text: string, values: readonly Buffer[]): Buffer[] => [
  ...CLOSES,
  message("P", strings(NAME, asBytes(text)), int16(0)),
  message(
    "B",
    strings(NAME, NAME),
    int16(0),
    int16(values.length),
    ...values.flatMap((value) => [int32(value.length), value]),
    int16(0),
  ),
  message("E", strings(NAME), int32(0)),
  ...CLOSES,
];

export class Turn implements Backend {
  readonly #session: Session;
  readonly #isQuery: boolean;
  #asking: Promise<unknown> | undefined;
  #isOver = false;
  #hasFailed = false;

  /** `type` is that of the message that is held back. */
  constructor(session: Session, type: string) {
    this.#session = session;
    this.#isQuery = type === "Q";
  }

  /** Whether a probe's error has been given to the client as the answer to its message, which must then not be sent. */
  get hasFailed(): boolean {
    return this.#hasFailed;
  }

  readonly parameter = (name: string): string | undefined => this.#session.parameters.get(name.toLowerCase());

  readonly ask = (text: string, values: readonly Buffer[]): Promise<Rows | undefined> => {
    // Even the first waits a tick, in which the messages that came in the same chunk are written.
    const asked = Promise.resolve(this.#asking).then(() => this.#run(text, values));
    this.#asking = asked.catch(ignore);
    return asked;
  };

  /** Lets no further probe begin. Gives a promise if one may still be running. */
  end(): Promise<unknown> | undefined {
    this.#isOver = true;
    return this.#asking;
  }

  async #run(text: string, values: readonly Buffer[]): Promise<Rows | undefined> {
    const { pipeline, send } = this.#session;
    if (this.#isOver || this.#hasFailed) return undefined;
    if (!pipeline.isSettled) send(FLUSH);
    await pipeline.settled();
    if (!pipeline.canRun) return undefined;

    // A Sync keeps the probe's snapshot out of the Query's transaction, but would commit an open pipeline.
    const syncs = this.#isQuery && !pipeline.isUnsynced;
    const probe: Probe = { rows: [], failed: false };
    const messages = [...probing(text, values), syncs ? SYNC : FLUSH];
    for (const bytes of messages) pipeline.sent({ type: typeOf(bytes), probe });
    send(Buffer.concat(messages));
    await pipeline.settled();
    if (!probe.failed) return pipeline.canRun ? probe.rows : undefined;

    this.#hasFailed = true;
    if (this.#isQuery && !syncs) {
      // A Query that fails is followed by ReadyForQuery, and its client need send no Sync to get it.
      pipeline.sent({ type: "S" });
      send(SYNC);
    }
    return undefined;
  }
}
