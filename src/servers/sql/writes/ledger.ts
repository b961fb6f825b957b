import { RowcallError } from "../../../core/common/errors.ts";
import { hadNoEffect, isConflict } from "../../../sources/engine/failures.ts";
import {
  type Api,
  type BatchWriter,
  type Mutation,
  named,
  tableOf,
  type Writer,
} from "../../../sources/engine/provider.ts";
import type { Session } from "../../../sources/engine/session.ts";
import { NOTHING_SENT } from "../faults.ts";

/** What a statement has sent so far, and what came of it. Whatever error ends the statement must tell that. */
export class Ledger {
  /** The ids that providers have accepted, by table. */
  readonly #written = new Map<string, string[]>();
  /** Names each row that has been sent, and has had no clear answer. */
  readonly #unknown = new Map<Mutation, string>();
  readonly #halt = new AbortController();
  #sent = 0;

  /** Once it has aborted, nothing more is sent. */
  get halted(): AbortSignal {
    return this.#halt.signal;
  }

  get isUnsure(): boolean {
    return this.#unknown.size > 0;
  }

  get hasWritten(): boolean {
    return this.#written.size > 0;
  }

  halt(): void {
    this.#halt.abort();
  }

  /** In sentences. */
  toString(): string {
    const written = [...this.#written].map(
      ([table, ids]) =>
        `${ids.length === 1 ? "1 row" : `${ids.length} rows`} of ${table} ${ids.length === 1 ? "was" : "were"} written, which no rollback undoes: ${ids.join(", ")}.`,
    );
    if (this.isUnsure)
      written.unshift(`The outcome is unknown for ${[...this.#unknown.values()].join(", ")}.`);
    return written.join(" ") || (this.#sent > 0 ? "Nothing was written." : NOTHING_SENT);
  }

  /** The session, with a writer that keeps this ledger. `nameOf` says which row a create is for. */
  keptBy(session: Session, nameOf: () => string[]): Session {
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
          if (this.halted.aborted)
            throw Object.assign(new RowcallError("provider_busy", "The statement has ended."), {
              pauseMs: 1,
            });
          this.#sent++;
          for (const [at, mutation] of mutations.entries())
            this.#unknown.set(mutation, mutation.id ?? names[at] ?? "a new row");
          return request();
        });
      const note = (mutation: Mutation, outcome: unknown): void => {
        if (typeof outcome === "string") {
          const table = tableOf(provider, named(provider.collections, mutation.collection, "collection"));
          this.#written.set(table, [...(this.#written.get(table) ?? []), outcome]);
        }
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
