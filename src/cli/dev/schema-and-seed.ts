import { existsSync, readFileSync, realpathSync, renameSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { codeOf, messageOf } from "../../core/common/errors.ts";
import { value, withDatabase } from "../../core/database/database.ts";
import { hashOf } from "../../core/install/registry.ts";
import { readText } from "../support/env.ts";
import { printError } from "../support/output.ts";
import type { Settings } from "../support/settings.ts";
import { Connection } from "./connection.ts";
import { ALREADY_EXISTS, applySchema } from "./schema.ts";
import { SqlFile } from "./sql-file.ts";

const [SCHEMA, SEED] = ["schema.sql", "seed.sql"];
const SLOW_MS = 3000;
const RESET =
  "`rowcall dev --reset` deletes the embedded database's data and builds it again from schema.sql.";

/** What a database has had: the text of schema.sql, and a hash of seed.sql. */
interface History {
  schema?: string;
  seed?: string;
}

const versionOf = (text: string): string => hashOf(text.replaceAll("\r\n", "\n"));

/** A file's path and, if it is a link, that of the file that is saved. */
const pathsOf = (name: string): string[] => [
  resolve(name),
  ...(existsSync(name) ? [realpathSync(name)] : []),
];

/** Decides when schema.sql and seed.sql run, and reports what came of it. */
export class SchemaAndSeed {
  readonly #settings: Settings;
  readonly #stopped: AbortSignal;
  /** With the embedded database's data, so that both go together. A named database's history lasts only for this run. */
  readonly #historyFile: string | undefined;
  #unsavedHistory: History = {};
  /** The files to look at in the next reload. One that failed is not tried again until there is a reason. */
  readonly #due = new Set([SCHEMA, SEED]);
  #seedWasSaved = false;

  constructor(settings: Settings, dataDirectory: string | undefined, stopped: AbortSignal) {
    this.#settings = settings;
    this.#stopped = stopped;
    this.#historyFile = dataDirectory && join(dataDirectory, "rowcall-dev.json");
  }

  /** Call it before any worker starts. A database that has had a worker but has no history was seeded at each start. */
  async adopt(): Promise<void> {
    if (!this.#historyFile || existsSync(this.#historyFile)) return;
    const wasUsed = await withDatabase(
      this.#settings,
      async (database) =>
        (await value(database, "select to_regclass('rowcall.handler') is not null")) &&
        value(database, "select exists (select from rowcall.handler where served)"),
    );
    this.#remember(wasUsed && existsSync(SEED) ? { seed: versionOf(readText(SEED)) } : {});
  }

  get paths(): string[] {
    return [SCHEMA, SEED].flatMap(pathsOf);
  }

  saved(paths: readonly string[]): void {
    const wasSaved = (name: string): boolean => pathsOf(name).some((path) => paths.includes(path));
    if (wasSaved(SCHEMA)) this.#due.add(SCHEMA).add(SEED);
    if (!wasSaved(SEED)) return;
    this.#due.add(SEED);
    this.#seedWasSaved = true;
  }

  runSchema(): Promise<void> {
    const { logger } = this.#settings;
    const embedded = this.#historyFile !== undefined;
    return this.#runIfDue(SCHEMA, async (file) => {
      const { notes, emptied } = await applySchema(file, this.#history.schema ?? "", embedded);
      this.#remember({ schema: file.text, ...(emptied && { seed: undefined }) });
      for (const { applied, message } of notes) {
        if (applied) logger.info(message);
        else logger.warn({ code: "schema_not_applied" }, message);
      }
      if (embedded && notes.some(({ applied }) => !applied)) logger.warn(`Or start afresh: ${RESET}`);
    });
  }

  runSeed(): Promise<void> {
    return this.#runIfDue(SEED, async (file) => {
      const seed = versionOf(file.text);
      if (seed === this.#history.seed && !this.#seedWasSaved) return;
      for (const statement of file.statements) {
        this.#stopped.throwIfAborted();
        await file.run(statement);
      }
      await file.commit();
      this.#seedWasSaved = false;
      this.#remember({ seed });
    });
  }

  async #runIfDue(name: string, run: (file: SqlFile) => Promise<void>): Promise<void> {
    if (!this.#due.delete(name) || !existsSync(name) || this.#stopped.aborted) return;
    const slow = setTimeout(
      () =>
        this.#settings.logger.warn(`${name} is still running. It may be waiting for an open transaction.`),
      SLOW_MS,
    );
    try {
      await Connection.with(this.#settings, this.#stopped, (connection) =>
        run(new SqlFile(name, readText(name), connection)),
      );
    } catch (error) {
      if (!this.#stopped.aborted) this.#report(name, error);
    } finally {
      clearTimeout(slow);
    }
  }

  #report(name: string, error: unknown): void {
    if (codeOf(error) === "needs_reset") {
      const fix = this.#historyFile
        ? `Undo the change, or start afresh: ${RESET}`
        : "Make the change by hand.";
      printError(`${messageOf(error)} Nothing was changed. ${fix}`);
      return;
    }
    if (codeOf(error) !== "sql_file_failed") {
      // The file is not to blame, so any save tries again.
      this.#due.add(name);
      printError(`${name} was not run: ${messageOf(error)}`);
      return;
    }
    const exists = name === SCHEMA && ALREADY_EXISTS.includes(codeOf((error as Error).cause) ?? "");
    const advice = exists
      ? "Write `if not exists` or `or replace`, or change it with `alter`,"
      : "Correct it";
    printError(`${messageOf(error)}\nIts transaction was rolled back. ${advice} and save.`);
    if (exists && this.#historyFile) printError(`Or start afresh: ${RESET}`);
  }

  /** Read each time, since another `dev` in this folder shares the database. */
  get #history(): History {
    return this.#historyFile && existsSync(this.#historyFile)
      ? JSON.parse(readFileSync(this.#historyFile, "utf8"))
      : this.#unsavedHistory;
  }

  #remember(change: History): void {
    this.#unsavedHistory = { ...this.#history, ...change };
    if (!this.#historyFile) return;
    const partial = `${this.#historyFile}.${process.pid}`;
    writeFileSync(partial, JSON.stringify(this.#unsavedHistory));
    renameSync(partial, this.#historyFile);
  }
}
