import type pg from "pg";
import { RowcallError } from "../../core/common/errors.ts";
import { type Connection, explainSql } from "./connection.ts";
import { type Statement, statementsOf } from "./statements.ts";

/** A file of SQL, run a statement at a time so that every error has a line. */
export class SqlFile {
  readonly name: string;
  readonly text: string;
  readonly statements: Statement[];
  readonly connection: Connection;

  constructor(name: string, text: string, connection: Connection) {
    this.name = name;
    this.text = text;
    this.connection = connection;
    this.statements = statementsOf(text, connection.backslashEscapes);
  }

  /** Such as `schema.sql:3`. */
  place(offset: number): string {
    return `${this.name}:${this.text.slice(0, offset).split("\n").length}`;
  }

  /** Runs one of its statements in the transaction that `commit` ends. */
  async run({ at, end }: Statement): Promise<pg.QueryResult> {
    const text = this.text.slice(at, end);
    // The file may have ended the last one itself. A lone statement may be one that refuses a transaction.
    if (this.connection.transaction === "none" && this.statements.length > 1)
      await this.connection.run("begin");
    return this.connection.run(text).catch((cause) => {
      // Postgres counts characters, where JavaScript counts halves of some.
      const before = [...text].slice(0, Number(cause.position ?? 1) - 1).join("");
      throw this.#failure(this.place(at + Math.min(before.length, text.trimEnd().length)), cause);
    });
  }

  async commit(): Promise<void> {
    if (this.connection.transaction === "none") return;
    await this.connection.run("commit").catch((cause) => {
      throw this.#failure(`${this.name}, at its end`, cause);
    });
  }

  #failure(place: string, cause: unknown): RowcallError {
    return new RowcallError("sql_file_failed", `${place}: ${explainSql(cause)}`, { cause });
  }
}
