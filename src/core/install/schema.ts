import { SIGNAL_WORKERS } from "../2-wake/channel.ts";
import { migrateQueue } from "../4-queue/graphile.ts";
import type { CoreConfig } from "../common/config.ts";
import { RowcallError } from "../common/errors.ts";
import { type Database, literal, type Sql, value, withDatabase } from "../database/database.ts";
import { replaceFunctions } from "./functions.ts";
import { RELEASE } from "./release.ts";
import { countMigrations, migrationMark, missingParts, restoreTables } from "./repair.ts";

const PREPARE_QUEUE = "select rowcall.prepare_queue()";
const REVOKE_DEFAULTS = "select rowcall.revoke_defaults()";
/** What follows this line in a migration blocks writers, so it is run after all that may take long. */
const WRITERS_WAIT = /^(?=-- writers wait$)/m;

/** Which release's SQL a database has. The fields are those of a Release, with `migration` for how many have run. */
export interface Installation {
  version: string;
  revision: number;
  migration: number;
  format: number;
  checksum: string;
}

export async function readInstallation(sql: Sql): Promise<Installation | undefined> {
  if (!(await value(sql, "select to_regclass('rowcall.installation') is not null"))) return undefined;
  const row = await value<Installation | undefined>(sql, "select to_json(i) from rowcall.installation i");
  // Format 1 had neither number.
  return row && { ...row, migration: row.migration ?? 1, revision: row.revision ?? 1 };
}

/** Throws if a later release has made a change that this one cannot work with. */
export function checkFormat(format: number): void {
  if (format > RELEASE.migrations.length) {
    throw new RowcallError(
      "schema_too_new",
      `The database has format ${format} of Rowcall's schema, and this release (${RELEASE.version}) knows only up to ${RELEASE.format}. Upgrade the rowcall package.`,
    );
  }
}

/** Whether the installed SQL is this release's, a later one's that it can work with, or one that it must replace. */
export function compare({ revision, migration, format, checksum }: Installation): "same" | "newer" | "older" {
  checkFormat(format);
  if (migration !== RELEASE.migrations.length)
    return migration > RELEASE.migrations.length ? "newer" : "older";
  return revision > RELEASE.revision ? "newer" : checksum === RELEASE.checksum ? "same" : "older";
}

const tooOld = (what: string): RowcallError =>
  new RowcallError("schema_too_old", `${what}. Run \`rowcall install\`.`);

/** Throws unless this release can work with the schema as it stands. */
export async function requireInstalled(sql: Sql): Promise<Installation> {
  const installed = await readInstallation(sql);
  if (!installed) {
    throw new RowcallError(
      "not_installed",
      "Rowcall is not installed in this database. Run `rowcall install`.",
    );
  }
  if (compare(installed) === "older") {
    throw tooOld(
      `Rowcall's tables and functions are from another release (${installed.version}, and this is ${RELEASE.version})`,
    );
  }
  return installed;
}

/** The same, and also that no part of it is missing, nor of graphile-worker's schema. */
export async function requireWhole(database: Database): Promise<Installation> {
  const installed = await requireInstalled(database);
  const missing = compare(installed) === "same" ? await missingParts(database) : [];
  if (missing.length > 0) {
    throw new RowcallError(
      "not_installed",
      `Part of Rowcall's schema is missing: ${missing.slice(0, 3).join(", ")}. Run \`rowcall install\`.`,
    );
  }
  if ((await migrateQueue(database, { dryRun: true })).length > 0) {
    throw tooOld("The queue's schema is incomplete, or from an older release of graphile-worker");
  }
  return installed;
}

/** Opens a database where Rowcall is installed, for the length of one call. */
export function withInstalled<Result>(
  config: CoreConfig,
  use: (database: Database) => Promise<Result>,
): Promise<Result> {
  return withDatabase(config, async (database) => {
    await requireInstalled(database);
    return use(database);
  });
}

/**
 * Brings tables, functions and views up to date, within a transaction, and resolves to the statements that did it.
 * A newer release's are left alone, since an older worker may restart in the middle of a deploy.
 */
export async function migrate(sql: Sql, queueChanged: boolean): Promise<string[]> {
  const installed = await readInstallation(sql);
  const standing = installed ? compare(installed) : "older";
  const ran: string[] = [];
  const run = async (statements: readonly string[]): Promise<void> => {
    for (const statement of statements) await sql.rows(statement);
    ran.push(...statements);
  };
  if (standing === "newer" || (standing === "same" && (await missingParts(sql)).length === 0)) {
    if (queueChanged) await run([PREPARE_QUEUE, REVOKE_DEFAULTS]);
    return ran;
  }

  const { version, revision, format, checksum, migrations, functions, views } = RELEASE;
  const applied = installed?.migration ?? (await countMigrations(sql));
  checkFormat(applied);
  const restored = await restoreTables(sql, migrations.slice(0, applied), run);
  const parts = migrations.slice(applied).map((migration) => migration.split(WRITERS_WAIT));
  await run(parts.flatMap((both) => both.slice(0, 1)));
  if (await value(sql, "select to_regnamespace('rowcall_capture') is null"))
    await run(["create schema rowcall_capture"]);
  ran.push(...(await replaceFunctions(sql, [...functions, migrationMark], views)));
  await run([
    ...(restored || (!installed && applied > 0) ? ["select rowcall.tidy()"] : []),
    ...(restored || queueChanged || applied < migrations.length || !installed ? [REVOKE_DEFAULTS] : []),
    PREPARE_QUEUE,
    ...parts.flatMap((both) => both.slice(1)),
    `insert into rowcall.installation (version, revision, migration, format, checksum)
values (${literal(version)}, ${revision}, ${migrations.length}, ${format}, '${checksum}')
on conflict (only_row) do update set (version, revision, migration, format, checksum)
  = (excluded.version, excluded.revision, excluded.migration, excluded.format, excluded.checksum)`,
    // A worker that cannot go on learns of it now, rather than at its next heartbeat.
    SIGNAL_WORKERS,
  ]);
  return ran;
}
