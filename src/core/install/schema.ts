import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import pg from "pg";
import type { Config } from "../../project/config.ts";
import { JOB_SCHEMA, jobSchemaStatements } from "../4-queue/migrate.ts";
import { RowcallError } from "../common/errors.ts";
import { PACKAGE_ROOT, VERSION } from "../common/package.ts";
import { type Database, type Sql, value, withDatabase } from "../database/database.ts";

interface Installation {
  format: number;
  version: string;
  checksum: string;
}

function readSql(folder: string): string[] {
  const root = join(PACKAGE_ROOT, "sql", folder);
  return readdirSync(root, { recursive: true, encoding: "utf8" })
    .filter((file) => file.endsWith(".sql"))
    .sort((a, b) => (basename(a) < basename(b) ? -1 : 1))
    .map((file) => readFileSync(join(root, file), "utf8").replaceAll("\r\n", "\n").trim());
}

const MIGRATIONS = readSql("migrations");

export async function readInstallation(sql: Sql): Promise<Installation | undefined> {
  if (!(await value(sql, "select to_regclass('rowcall.installation') is not null"))) return undefined;
  return (await sql.rows<Installation>("select format, version, checksum from rowcall.installation"))[0];
}

/** Throws if a later release has migrated the schema. */
export function checkFormat(format: number): void {
  if (format > MIGRATIONS.length) {
    throw new RowcallError(
      "schema_too_new",
      `The database has format ${format} of Rowcall's schema, and this release (${VERSION}) knows only up to ${MIGRATIONS.length}. Upgrade the rowcall package.`,
    );
  }
}

/** Throws unless this release can work with the schema as it stands. */
export async function requireInstalled(sql: Sql): Promise<void> {
  const installation = await readInstallation(sql);
  if (!installation) {
    throw new RowcallError(
      "not_installed",
      "Rowcall is not installed in this database. Run `rowcall install`.",
    );
  }
  checkFormat(installation.format);
  if (installation.format < MIGRATIONS.length) {
    throw new RowcallError(
      "schema_too_old",
      "Rowcall's schema is from an older release. Run `rowcall install`.",
    );
  }
}

/** Opens a database where Rowcall is installed, for the length of one call. */
export function withInstalled<Result>(
  config: Config,
  use: (database: Database) => Promise<Result>,
): Promise<Result> {
  return withDatabase(config, async (database) => {
    await requireInstalled(database);
    return use(database);
  });
}

async function requireCreatePrivilege(sql: Sql): Promise<void> {
  const grant = await value<string | undefined>(
    sql,
    `select format('grant create on database %I to %I;', current_database(), current_user)
     where not has_database_privilege(current_database(), 'create')`,
  );
  if (grant) {
    throw new RowcallError(
      "missing_privilege",
      `This role may not create Rowcall's schemas. As the database's owner, run: ${grant}`,
    );
  }
}

/** The statements that bring tables, functions and views up to date. None if they are. */
export async function schemaStatements(sql: Sql, installed: Installation | undefined): Promise<string[]> {
  if (installed) checkFormat(installed.format);
  else await requireCreatePrivilege(sql);

  const jobFormat = installed ? await value<number>(sql, `select max(id) from ${JOB_SCHEMA}.migrations`) : 0;
  const statements = [...(await jobSchemaStatements(jobFormat)), ...MIGRATIONS.slice(installed?.format ?? 0)];

  const functions = readSql("functions");
  const views = readSql("views");
  const checksum = createHash("sha256")
    .update([...MIGRATIONS, ...functions, ...views].join("\n"))
    .digest("hex");
  // During a deploy, an older worker that restarts must not put its functions back.
  const newerInstalled = (installed?.version ?? "").localeCompare(VERSION, "en", { numeric: true }) > 0;
  if (installed?.checksum === checksum || newerInstalled) return statements;

  return [
    ...statements,
    // Functions call each other in any order.
    "set local check_function_bodies = off",
    ...functions,
    ...views,
    `insert into rowcall.installation (format, version, checksum)
values (${MIGRATIONS.length}, ${pg.escapeLiteral(VERSION)}, '${checksum}')
on conflict (only_row) do update set format = excluded.format, version = excluded.version, checksum = excluded.checksum`,
  ];
}
