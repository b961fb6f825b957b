import { hadNoEffect, isConflict, pausedError } from "../../../sources/engine/failures.ts";
import type { Api, BatchWriter, Mutation, Writer } from "../../../sources/engine/provider.ts";
import type { Session } from "../../../sources/engine/session.ts";
import { NOTHING_SENT } from "../common/faults.ts";
import { Written } from "./written.ts";

/** What a statement has sent so far, and what came of it. Whatever error ends the statement must tell that. */
export class Ledger {
  readonly written = new Written();
  /** Names each row that has been sent, and has had no clear answer. */
  readonly #unknown = new Map<Mutation, string>();
  readonly #halt = new AbortController();
  #hasSent = false;

  /** Once it has aborted, nothing more is sent. */
  get halted(): AbortSignal {
    return this.#halt.signal;
  }

  get isUnsure(): boolean {
    return this.#unknown.size > 0;
  }

  get hasWritten(): boolean {
    return !this.written.isEmpty;
  }

  halt(): void {
    this.#halt.abort();
  }

  /** In sentences. */
  toString(): string {
    const unknown = this.isUnsure
      ? `The outcome is unknown for ${[...this.#unknown.values()].join(", ")}.`
      : "";
    return (
      `${unknown} ${this.written}`.trim() || (this.#hasSent ? "This statement wrote nothing." : NOTHING_SENT)
    );
  }

  /** The session, with a writer that keeps this ledger. `nameOf` gives the names of the rows from the next one on. */
  keptBy(session: Session, table: string, nameOf: () => string[]): Session {
    const { provider } = session;
    const sendAll = async <Answer>(
      api: Api,
      mutations: Mutation[],
      send: (api: Api) => Promise<Answer>,
      outcomesOf: (answer: Answer) => (string | Error)[],
    ): Promise<Answer> => {
      const names = nameOf();
      // At its turn under the rate limit, which may be long after it was asked for.
      const atTurn: Api = (request) =>
        api(() => {
          if (this.halted.aborted) throw pausedError("The statement has ended.", 1);
          this.#hasSent = true;
          for (const [at, mutation] of mutations.entries()) this.#unknown.set(mutation, names[at] as string);
          return request();
        });
      const note = (mutation: Mutation, outcome: unknown): void => {
        if (typeof outcome === "string") this.written.add(table, [outcome]);
        if (typeof outcome === "string" || hadNoEffect(outcome) || isConflict(outcome))
          this.#unknown.delete(mutation);
      };
      try {
        const answer = await send(atTurn);
        for (const [at, outcome] of outcomesOf(answer).entries()) note(mutations[at] as Mutation, outcome);
        return answer;
      } catch (error) {
        for (const mutation of mutations) note(mutation, error);
        throw error;
      }
    };
    const { writer } = provider;
    const kept: Writer | BatchWriter =
      "sendMany" in writer
        ? {
            ...writer,
            sendMany: (api, mutations) =>
              sendAll(
                api,
                mutations,
                (turn) => writer.sendMany(turn, mutations),
                (answers) => answers,
              ),
          }
        : {
            ...writer,
            send: (api, mutation, key) =>
              sendAll(
                api,
                [mutation],
                (turn) => writer.send(turn, mutation, key),
                (data) => [data ? provider.idOf(data) : (mutation.id as string)],
              ),
          };
    return { ...session, provider: { ...provider, writer: kept } };
  }
}
