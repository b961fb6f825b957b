import type { QueryArrayConfig, QueryArrayResult, QueryConfig, QueryResult, QueryResultRow } from "pg";
import type { Logger } from "pino";
import type { AsJson } from "./as-json.ts";
import { packTables } from "./table-list.ts";

// biome-ignore lint/suspicious/noExplicitAny: an untyped row should be as easy to use as one from pg
export type AnyRow = Record<string, any>;

/** What can happen to a table. */
export type Op = "insert" | "update" | "delete" | "truncate";

/** Row types by table name. `rowcall types` fills it in; until then, any table is accepted. */
// biome-ignore lint/suspicious/noEmptyInterface: it exists to be augmented
export interface Tables {}

/** The same for the tables that sources fill. */
// biome-ignore lint/suspicious/noEmptyInterface: it exists to be augmented
export interface SyncedTables {}

/** The qualified name for a short one, where a table in another schema has the same name and columns. It is generated too. */
// biome-ignore lint/suspicious/noEmptyInterface: it exists to be augmented
export interface QualifiedNames {}

type KnownTable = keyof Tables | keyof SyncedTables;
type TableName = KnownTable | (string & {});
type RowOf<Table> = Table extends keyof SyncedTables
  ? SyncedTables[Table]
  : Table extends keyof Tables
    ? Tables[Table]
    : AnyRow;
type NamesIn<Table> = Table extends string ? Table : Table extends readonly (infer Name)[] ? Name : never;
type Accepted = KnownTable | `${string}"${string}`;
/** Once there are generated types, a name that is written out, and not quoted in some other way, must be among them. */
type Checked<Table> = [keyof Tables] extends [never]
  ? unknown
  : string extends NamesIn<Table>
    ? unknown
    : [NamesIn<Table>] extends [Accepted]
      ? unknown
      : { noSuchTable: Exclude<NamesIn<Table>, Accepted> };
/** Of several rows, the columns that all have. */
type Column<Row> = keyof Row & string;
type AnyColumn<Row> = Row extends unknown ? Column<Row> : never;

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** The generated names that are this one with a schema before it, and have its row. */
type WithSchema<
  Name extends string,
  Long = Extract<keyof Tables, `${string}.${Name}`>,
> = Long extends keyof Tables ? (Same<Tables[Long], RowOf<Name>> extends true ? Long : never) : never;
/** What `event.table` is for a name. Even of an unknown table, that is never a name without a schema. */
type Qualified<Name extends string> = Name extends keyof QualifiedNames
  ? QualifiedNames[Name] & string
  : Name extends KnownTable
    ? [WithSchema<Name>] extends [never]
      ? Name
      : WithSchema<Name>
    : `${string}.${string}`;

interface Change<Kind extends Op, Row, Old, Changed, Table = string> {
  /** The same on every retry and replay, so it can serve as an idempotency key. */
  id: string;
  /** Schema-qualified, and quoted as SQL needs. */
  table: Table;
  op: Kind;
  /** The row after the change; for a delete, the deleted row. */
  row: Row;
  /** The row before an update. */
  old: Old;
  /** The columns that an update changed. */
  changed: Changed[];
  /** When the change was made, by the database's clock. */
  at: Date;
  /** Counts from 1. */
  attempt: number;
  /** What the writer put in `set local rowcall.origin`. */
  origin: string | null;
  /** The name of the handler whose write made this change. */
  causedBy: string | null;
  /** The JSON that the writer put in `set local rowcall.context`. Null if there was none, or it was not JSON. */
  context: AnyRow | null;
}

/** One change to one row. The type narrows on `op` and, for a handler with a list of tables, on `table`. */
export type RowEvent<Row = AnyRow, On extends Op = Op, Table extends string = string> = {
  insert: Change<"insert", Row, null, Column<Row>, Table>;
  update: Change<"update", Row, Row, Column<Row>, Table>;
  delete: Change<"delete", Row, null, Column<Row>, Table>;
  truncate: Change<"truncate", null, null, Column<Row>, Table>;
}[On];

type ListEvent<Name, On extends Op> = Name extends string
  ? string extends Name
    ? RowEvent<AnyRow, On>
    : RowEvent<RowOf<Name>, On, Qualified<Name>>
  : never;

/** `Row` is never, unless it was given. Only a list narrows `table`, since code for one table may compare it with anything. */
type EventOf<Row, Table, On extends Op> = [Row] extends [never]
  ? [Table] extends [string]
    ? RowEvent<RowOf<Table>, On>
    : ListEvent<NamesIn<Table>, On>
  : RowEvent<Row, On>;
type RowsOf<Row, Table> = [Row] extends [never] ? RowOf<NamesIn<Table>> : Row;

/** The operations that reach a handler, given the names of its options. With both ways to wait, those are not known. */
type Reaching<On extends Op, Given> = "at" | "debounce" extends Given
  ? On
  : "at" extends Given
    ? Extract<"on" extends Given ? On : Op, "insert" | "update">
    : "debounce" extends Given
      ? "on" extends Given
        ? On
        : "insert" | "update"
      : On;

/** Runs SQL, as the `query` of `pg` does. */
export interface Queryable {
  query<Row extends unknown[] = unknown[]>(
    config: QueryArrayConfig<unknown[]>,
    values?: readonly unknown[],
  ): Promise<QueryArrayResult<Row>>;
  query<Row extends QueryResultRow = AnyRow>(
    query: string | QueryConfig<unknown[]>,
    values?: readonly unknown[],
  ): Promise<QueryResult<Row>>;
}

/** What a handler is given beside its event. */
export interface Context {
  /** With `transaction: true`, the transaction that also completes the event. */
  db: Queryable;
  /** Bound to the handler and the event. */
  log: Logger;
  /** Aborts at the timeout, and if this worker may have lost the event to another. */
  signal: AbortSignal;
  /** Aborts when the worker begins to stop. It waits for the call all the same, so a long one may want to end early. */
  stopping: AbortSignal;
  /** Runs `work` and saves its result as JSON. If the event runs again, that is given back instead. Not for a batch. */
  step<Result>(name: string, work: () => Result): Promise<AsJson<Awaited<Result>>>;
}

/** The delay in milliseconds after the given attempt has failed. */
export type Backoff = (attempt: number) => number;

interface CommonOptions<Row, On extends Op, Event> {
  /** Identifies the handler's cursor. Default: the file's name. */
  name?: string;
  /** Default: `["insert"]`. With `debounce` also `"update"`, and with `at` every operation. */
  on?: readonly On[];
  /** An update counts only if one of these changed. Each table of a list needs at least one of them. */
  columns?: readonly NoInfer<AnyColumn<Row>>[];
  /** Skips the events for which it returns false. It runs in the worker. */
  when?: (event: Event) => boolean;
  /**
   * When to run for this row, or null for never. Each change sets the row's timer anew, and a delete or a truncate
   * calls it off. The handler runs once for each time, with the row's latest event.
   */
  at?: (event: Event) => Date | number | null;
  /** Makes one call for a burst of changes to a row: `ms` after the last, but no later than `maxMs` after the first. */
  debounce?: { ms: number; maxMs?: number };
  /** Events with one key run one at a time, in order. Default: `"row"`, which is by primary key. */
  order?: "row" | "table" | "none" | { by: readonly NoInfer<Column<Row>>[] };
  /** Whether a dead letter lets its key's later events run (the default), or holds them until it is resolved. */
  onDead?: "continue" | "hold";
  /** Writes through `ctx.db` commit together with the event's completion, so they happen exactly once. */
  transaction?: boolean;
  /** Default: 40 attempts. The first delay is a second, and it doubles up to an hour. */
  retry?: { attempts?: number; backoffMs?: number | Backoff } | Backoff;
  /** Once calls have failed on `after` keys in a row, it slows to probing until one succeeds. Default: 100 keys. */
  brake?: boolean | { after: number };
  /** For one call. Default: 60,000. */
  timeoutMs?: number;
  /** Calls at once in each worker. Default: 10. */
  concurrency?: number;
  /** At most `limit` events in `perMs` (default 1,000), evenly spaced, across all workers. */
  rateLimit?: { limit: number; perMs?: number };
  /** Also handle the rows that a source's first import brings in. Default: false. */
  imports?: boolean;
}

type Handling<Event> =
  | { handle(event: Event, ctx: Context): unknown; handleBatch?: never; batchSize?: never }
  | {
      /** If it throws, the batch is halved until the events that fail are alone, unless every half fails. */
      handleBatch(events: Event[], ctx: Context): unknown;
      /** The most events in one call. Default: 100. */
      batchSize?: number;
      handle?: never;
    };

/** The options of `defineHandler`. */
export type HandlerOptions<
  Row = AnyRow,
  On extends Op = "insert",
  Table = string | readonly string[],
  Event = RowEvent<Row, On>,
> = {
  /** Written as in SQL: `users`, `twilio.message`, `"Shop"."Order Items"`. Or a list of them. */
  table: Table;
} & CommonOptions<Row, On, Event> &
  Handling<Event>;

/** What `defineHandler` returns. */
export interface Handler {
  readonly name?: string;
  /** Of a list, the names joined by ", ". */
  readonly table: string;
}

/**
 * Declares what to do when a table's rows change. Export the result as the default of a file in
 * `handlers/`, or give it a `name` and pass it to `startWorker`.
 */
export function defineHandler<
  Row = never,
  On extends Op = "insert",
  Table extends TableName | readonly TableName[] = TableName | readonly TableName[],
  Given extends keyof HandlerOptions = never,
>(
  options: HandlerOptions<
    RowsOf<Row, Table>,
    On,
    Table,
    EventOf<NoInfer<Row>, NoInfer<Table>, Reaching<NoInfer<On>, NoInfer<Given>>>
  > & {
    [Name in Given]?: unknown;
  } & NoInfer<Checked<Table>>,
): Handler {
  // Options are checked when the handler is loaded, where the error can name its file.
  return packTables(options);
}
