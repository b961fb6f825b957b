import { codeOf, RowcallError } from "../../core/common/errors.ts";
import { type CreateTable, readCreateTable } from "./create-table.ts";
import { catchUp, columnsOf, type Note } from "./existing-table.ts";
import type { SqlFile } from "./sql-file.ts";
import { type Statement, statementsOf } from "./statements.ts";
import { spelling } from "./tokens.ts";

/** The codes with which Postgres says that a relation, column, schema, function or other object exists. */
export const ALREADY_EXISTS = ["42P07", "42701", "42P06", "42723", "42710"];

/** Statements that change only the session, and on which later ones may rely. */
const FOR_SESSION = /^(set|reset|begin|start|commit|end|select (pg_catalog \. )?set_config)\b/;
const IF_NOT_EXISTS = /^.*? if not exists \S+( \. \S+)?/;

const REMOVES = /^(drop|delete|truncate)\b/;
const TABLES = `select nspname || '.' || relname, c.oid from pg_catalog.pg_class c
  join pg_catalog.pg_namespace n on n.oid = relnamespace where relkind in ('r', 'p')`;

const tablesIn = (statements: Statement[]): CreateTable[] =>
  statements.flatMap((one) => readCreateTable(one) ?? []);

/** One run of schema.sql on a database that may have had an earlier version of it. */
class SchemaRun {
  readonly #file: SqlFile;
  readonly #mayAdd: boolean;
  readonly #hasHistory: boolean;
  readonly #formerTables: CreateTable[];
  /** The spellings of the statements that have taken effect. */
  readonly #applied: string[];
  #current: Statement | undefined;
  #passedOver = false;
  #hadTables = false;

  constructor(file: SqlFile, formerText: string, mayAdd: boolean) {
    const former = statementsOf(formerText, file.connection.backslashEscapes);
    this.#file = file;
    this.#mayAdd = mayAdd;
    this.#hasHistory = former.length > 0;
    this.#formerTables = tablesIn(former);
    this.#applied = former.map(({ tokens }) => spelling(tokens));
    file.connection.client.on("notice", ({ code }) => {
      this.#passedOver ||= ALREADY_EXISTS.includes(code ?? "");
    });
  }

  async apply(): Promise<Note[]> {
    const { statements, connection } = this.#file;
    if (statements.map(({ tokens }) => spelling(tokens)).join(";") === this.#applied.join(";")) return [];
    for (const table of this.#hasHistory ? [] : tablesIn(statements))
      this.#hadTables ||= (await columnsOf(this.#file, table)) !== undefined;
    try {
      // A file that is written to be run again, with `drop … if exists` say, must be run whole.
      return await this.#runAll(statements, false);
    } catch (error) {
      if (!this.#failedForHavingRun(error)) throw error;
      await connection.run("rollback");
      return await (this.#hasHistory ? this.#runAll(this.#newStatements(), true) : this.#runTablesOnly());
    }
  }

  #failedForHavingRun(error: unknown): boolean {
    const code = codeOf((error as Error).cause);
    // Class 57 is a statement that was cancelled, or a server that is stopping.
    if (!this.#current || !code || code.startsWith("57")) return false;
    if (this.#applied.includes(spelling(this.#current.tokens))) return true;
    if (!ALREADY_EXISTS.includes(code)) return false;
    return this.#hasHistory ? this.#formerOf(readCreateTable(this.#current)) !== undefined : this.#hadTables;
  }

  #formerOf(table: CreateTable | undefined): CreateTable | undefined {
    return this.#formerTables.findLast(({ name }) => name === table?.name);
  }

  /** It throws unless running these alone has the effect that the whole file is meant to have. */
  #newStatements(): Statement[] {
    const { statements } = this.#file;
    const gone = [...this.#applied];
    const fresh = statements.filter(({ tokens }) => {
      const at = gone.indexOf(spelling(tokens));
      return at < 0 || FOR_SESSION.test(gone.splice(at, 1)[0] as string);
    });
    const lastOld = statements.findLast((statement) => !fresh.includes(statement));
    const unsafe = fresh.find(({ tokens, at }) => {
      const words = spelling(tokens);
      // What it removes, a later statement that is not run again may be meant to put back.
      if (REMOVES.test(words) && lastOld && at < lastOld.at) return true;
      // It seems to be an edit of a statement whose effect is still there.
      const changesRows = /^(insert|update|delete|merge|with|do|call)\b/.exec(words)?.[0];
      return changesRows && gone.some((old) => old.startsWith(`${changesRows} `));
    });
    if (!unsafe) return fresh;
    throw new RowcallError(
      "needs_reset",
      `${this.#file.place(unsafe.at)}: this change needs the whole file to run again, and some of the file can run only once.`,
    );
  }

  /** With no record of what has run, only the tables can be compared with the file. */
  async #runTablesOnly(): Promise<Note[]> {
    const { statements, name } = this.#file;
    const chosen = statements.filter((one) => readCreateTable(one) || FOR_SESSION.test(spelling(one.tokens)));
    const notes = await this.#runAll(chosen, true);
    if (chosen.length === statements.length) return notes;
    const message = `${name} has run on this database before, but in what version is not known, so only its tables and columns were checked. Run any other new statement by hand.`;
    return [...notes, { applied: false, message }];
  }

  async #runAll(statements: Statement[], onlyNew: boolean): Promise<Note[]> {
    const notes: Note[] = [];
    const uncommitted: string[] = [];
    for (const statement of statements) {
      this.#current = statement;
      notes.push(...(await this.#runOne(statement, onlyNew)));
      const words = spelling(statement.tokens);
      if (!this.#applied.includes(words)) uncommitted.push(words);
      if (/^(commit|end)\b/.test(words)) this.#applied.push(...uncommitted.splice(0));
    }
    this.#current = undefined;
    await this.#file.commit();
    return notes;
  }

  async #runOne(statement: Statement, onlyNew: boolean): Promise<Note[]> {
    const file = this.#file;
    const table = readCreateTable(statement);
    const [former, columns] = [this.#formerOf(table), table && (await columnsOf(file, table))];
    this.#passedOver = false;
    if (!(onlyNew && columns && (former || !this.#hasHistory))) await file.run(statement);
    if (!table) return this.#passedOver ? this.#noteIfChanged(statement) : [];
    // A table of that name in another schema on the search path does not keep Postgres from making this one.
    if (!columns || !(this.#passedOver || onlyNew)) return [];
    const alterations = file.statements
      .map(({ at, end, tokens }) => ({
        text: file.text.slice(at, end),
        isNew: !this.#applied.includes(spelling(tokens)),
      }))
      .filter(({ text }) => /\balter\s+table\b/i.test(text));
    return catchUp(file, { table, at: statement.at, former, columns, alterations, mayAdd: this.#mayAdd });
  }

  /** For any other `if not exists`, such as an index's. */
  #noteIfChanged({ tokens, at }: Statement): Note[] {
    const words = spelling(tokens);
    const head = IF_NOT_EXISTS.exec(words)?.[0];
    const formers = head ? this.#applied.filter((other) => IF_NOT_EXISTS.exec(other)?.[0] === head) : [];
    // An `alter table` that has gained or lost an action is not passed over as a whole.
    const isSame = (other: string): boolean =>
      `${words} ,`.startsWith(`${other} ,`) || other.startsWith(`${words} ,`);
    if (formers.length === 0 || formers.some(isSame)) return [];
    const message = `${this.#file.place(at)}: what this makes exists, so it is as it was. Change it with \`alter\`, or drop it and run the statement.`;
    return [{ applied: false, message }];
  }
}

/**
 * Brings the database from the text of schema.sql that it last had, if any, to this one. All of it takes effect, or
 * none. `emptied` is whether it dropped a table and made it again.
 */
export async function applySchema(
  file: SqlFile,
  formerText: string,
  mayAdd: boolean,
): Promise<{ notes: Note[]; emptied: boolean }> {
  const tables = async (): Promise<(string | null)[][]> => (await file.connection.run(TABLES)).rows;
  const before = new Map((await tables()).map(([name, oid]) => [name, oid]));
  const notes = await new SchemaRun(file, formerText, mayAdd).apply();
  return {
    notes,
    emptied: (await tables()).some(([name, oid]) => before.has(name) && before.get(name) !== oid),
  };
}
