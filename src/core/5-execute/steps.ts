import { AsyncLocalStorage } from "node:async_hooks";
import { codeOf, messageOf, RowcallError } from "../common/errors.ts";
import { asciiOnly } from "../common/logger.ts";
import type { HandlerContext } from "../context.ts";
import { value } from "../database/database.ts";
import type { Queryable } from "../handler/define.ts";
import { PermanentError } from "../handler/outcomes.ts";

const MAX_NAME_LENGTH = 200;

/** The steps that the running code is inside, outermost first. Only a transactional handler's are tracked. */
const running = new AsyncLocalStorage<{ usedDb: boolean }[]>();

/** A query has been sent in a handler's transaction. */
export function noteQuery(): void {
  for (const step of running.getStore() ?? []) step.usedDb = true;
}

/** JSON that a database of any encoding can hold. */
function storable(given: unknown): string | null {
  const json: string | undefined = JSON.stringify(given);
  return json === undefined ? null : asciiOnly(json);
}

const parsed = (json: string | null): unknown => (json === null ? undefined : JSON.parse(json));

/** A retry would make the same mistake, and might repeat what the step did. */
const mistake = (message: string, cause?: unknown): Error =>
  Object.assign(new PermanentError(message, { cause }), { code: "invalid_step" });

/** The steps of one call. */
export class Steps {
  readonly #context: HandlerContext;
  readonly #eventId: string;
  readonly #call: { readonly ended: boolean; readonly db: Queryable };
  readonly #names = new Set<string>();
  #saved: Promise<Map<string, string | null>> | undefined;

  constructor(context: HandlerContext, eventId: string, call: { ended: boolean; db: Queryable }) {
    this.#context = context;
    this.#eventId = eventId;
    this.#call = call;
  }

  async run(name: string, work: () => unknown): Promise<unknown> {
    this.#check(name, work);
    this.#names.add(name);
    try {
      return parsed(await this.#once(name, work));
    } catch (error) {
      // The handler may catch this and try again.
      this.#names.delete(name);
      throw error;
    }
  }

  #check(name: string, work: unknown): void {
    if (this.#context.handler.batches)
      throw mistake('A step belongs to one event, so ctx.step needs "handle" in place of "handleBatch".');
    if (
      typeof name !== "string" ||
      name === "" ||
      name.length > MAX_NAME_LENGTH ||
      typeof work !== "function"
    )
      throw mistake(`ctx.step takes a name of 1 to ${MAX_NAME_LENGTH} characters, and then a function.`);
    if (this.#names.has(name))
      throw mistake(`Two steps are named "${name}". Give each its own name, in a loop too.`);
  }

  async #once(name: string, work: () => unknown): Promise<string | null> {
    const { sql, registration, handler } = this.#context;
    const key = storable(name) as string;
    this.#saved ??= this.#load();
    const saved = await this.#saved;
    if (saved.has(key)) return saved.get(key) ?? null;
    if (this.#call.ended) {
      throw new RowcallError(
        "handler_ended",
        "ctx.step was used after its handler had returned or timed out. Await every step.",
      );
    }

    const step = { usedDb: false };
    // A query builder sends its query when it is awaited, so that must happen inside too.
    const result = await (handler.transaction
      ? running.run([...(running.getStore() ?? []), step], async () => await work())
      : work());
    let json: string | null;
    try {
      json = storable(result);
    } catch (error) {
      throw mistake(`The step "${name}" has run, but its result is not JSON: ${messageOf(error)}`);
    }
    // Writes in the transaction are undone if the handler fails, and then the step must run again.
    if (step.usedDb && (await this.#hasWritten())) return json;
    return this.#persist(() =>
      value(
        sql,
        "select rowcall.save_step($1, $2, $3, $4, $5)",
        [registration.id, this.#eventId, key, json, this.#call.ended],
        { name: "rowcall_save_step" },
      ),
    );
  }

  async #load(): Promise<Map<string, string | null>> {
    const { sql, registration } = this.#context;
    const rows = await this.#persist(() =>
      sql.rows<[string, string | null]>(
        "select name, result from rowcall.step where handler_id = $1 and event_id = $2",
        [registration.id, this.#eventId],
        { name: "rowcall_steps", rowMode: "array" },
      ),
    );
    return new Map(rows);
  }

  async #hasWritten(): Promise<boolean> {
    const { rowCount } = await this.#call.db.query(
      "select where pg_catalog.pg_current_xact_id_if_assigned() is not null",
    );
    return rowCount === 1;
  }

  /** Outlasts an outage, since giving up would run a finished step again. A result that is too large never fits. */
  #persist<Result>(query: () => Promise<Result>): Promise<Result> {
    return this.#context.health.persist(query, (error) => /^54/.test(codeOf(error) ?? ""));
  }
}
