// The port's side of sql/port/5-send.sql.
import { createHash } from "node:crypto";
import { type Sql, value } from "../../../core/database/database.ts";
import { asciiJson } from "../../../sources/engine/encoding.ts";
import type { Data } from "../../../sources/engine/provider.ts";

/** One statement's rows for one table. The client's role has been found to have the right to write them, and no more is known. */
export interface Request {
  table: string;
  op: "insert" | "update" | "delete";
  rows: { id?: string; account?: string | null; values: Data; was?: Data; merged?: string[] }[];
}

/** The key of each row, in order, or null for one that has gone. False is a failure. */
export type Reply = ({ id: string; account: string | null } | null)[] | false;

const SWEEP_EVERY_MS = 60_000;

export const digestOf = (text: Buffer): string => createHash("sha256").update(text).digest("hex");

export class Requests {
  readonly #sql: Sql;
  #sweptAt = -Infinity;

  constructor(sql: Sql) {
    this.#sql = sql;
  }

  /** Gives the statement a row to lock. Resolves to false if this very text has come before. */
  async enter(digest: string): Promise<boolean> {
    if (performance.now() > this.#sweptAt + SWEEP_EVERY_MS) {
      this.#sweptAt = performance.now();
      // A statement that is still waiting has its row locked.
      await this.#sql.rows(`delete from rowcall_sql.request where digest in (
        select digest from rowcall_sql.request where made_at < now() - interval '5 minutes' for update skip locked)`);
    }
    const insert =
      "insert into rowcall_sql.request (digest) values ($1) on conflict do nothing returning true";
    return (await value(this.#sql, insert, [digest])) === true;
  }

  /** Whether the statement has locked it, and so is Rowcall's own function, and still there. */
  async isVouchedFor(digest: string): Promise<boolean> {
    const isLocked = `select not exists (select from rowcall_sql.request where digest = $1 for update skip locked)
      from rowcall_sql.request where digest = $1 and reply is null and made_at > now() - interval '1 minute'`;
    return (await value(this.#sql, isLocked, [digest])) === true;
  }

  isOpenToForgery(): Promise<boolean> {
    return value(this.#sql, "select rowcall_sql.is_open_to_forgery()");
  }

  async reply(digest: string, reply: Reply): Promise<void> {
    await this.#sql.rows("update rowcall_sql.request set reply = $2 where digest = $1", [
      digest,
      asciiJson(reply),
    ]);
  }
}
