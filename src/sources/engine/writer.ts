import type { Api, Data } from "./reads.ts";

export interface Mutation {
  op: "create" | "update" | "delete";
  collection: string;
  id?: string;
  params?: Data;
  /** What is known of the object, as `fetch` is given it. */
  known?: Data;
}

/** What the records of other creates say of some objects. */
export interface Claims {
  /** The ids that other writes are known to have made. */
  taken: string[];
  /** The other writes whose outcome is unknown, which includes those that are under way. */
  rivals: { params: Data; sentMs: number }[];
}

/** A write whose outcome is unknown, for whoever looks for it at the provider. */
export interface LostWrite {
  sentMs: number;
  nowMs: number;
  /** How long after `sentMs` the provider may still not show it. */
  lookForMs: number;
  claims(ids: string[]): Promise<Claims>;
  /** The SQL with which a person settles it either way. `SID` stands for the id of what it made. */
  remedy: { arrived: string; sendAgain: string };
  /** Whether `arrived` works only while the provider still has what it made. */
  needsObject?: boolean;
}

/** What else a writer is told of a lost write. */
export interface Earlier {
  idempotencyKey: string;
  /** Those of these objects that had been synced before it was sent, and so are not its work. */
  older(ids: string[]): Promise<string[]>;
}

/**
 * Gives the parameters that set one column. `value` and `was` are as JSON has them, except that a `bigint` or a
 * `numeric` is a string. A create has no `was`, and never a null. It throws a RefusedError for a value that cannot be set.
 * An update also gives the whole row by column, as it is stored and as the statement would leave it, since what
 * some parameters do depends on another column.
 */
export type Setter = (value: unknown, was?: unknown, rows?: { before: Data; after: Data }) => Data;

interface Writes {
  /** The operations of each writable collection. */
  ops: Record<string, readonly Mutation["op"][]>;
  /** The columns that SQL can set: by name or, if the account describes them, by path. Any other is read-only. */
  setters(api: Api, collection: string, op: "create" | "update"): Promise<Record<string, Setter>>;
  /** How long the provider honours an idempotency key; 0 if it has none. */
  remembersMs: number;
  /** Whether an object has the values that an update gives. Without it, an update whose outcome is unknown is sent again. */
  isApplied?(params: Data, data: Data): boolean;
  /** How long a write may take to show, if not three minutes. */
  lookForMs?: number;
  /** The ids of the objects that an earlier `send`, whose outcome is unknown, may have made or changed. */
  find(api: Api, mutation: Mutation, lost: LostWrite & Earlier): Promise<string[]>;
}

export interface Writer extends Writes {
  /** Resolves to the object, or to undefined once it is deleted. A refusal is a RefusedError. */
  send(api: Api, mutation: Mutation, idempotencyKey: string): Promise<Data | undefined>;
}

/** For a provider that takes many records in a request, with no idempotency key, and gives none back. */
export interface BatchWriter extends Writes {
  batchSize: number;
  /** The mutations are of one operation and collection. Resolves to the id of each one's object, or to its error. */
  sendMany(api: Api, mutations: Mutation[]): Promise<(string | Error)[]>;
}
