import { EventEmitter } from "node:events";
import { Logger, runMigrations } from "graphile-worker";
import pg from "pg";
import { ignore } from "../database/database.ts";

/** Rowcall's own copy of graphile-worker's schema. An application's copy is never touched. */
export const JOB_SCHEMA = "rowcall_jobs";

export const silent = new Logger(() => ignore);

const BOOTSTRAP = `create schema if not exists ${JOB_SCHEMA};
create table if not exists ${JOB_SCHEMA}.migrations (
  id int primary key, ts timestamptz not null default now(), breaking boolean not null default false
)`;

/**
 * The statements that take graphile-worker's schema on from migration `applied`.
 *
 * They are recorded rather than run, so that they can join the install's one transaction and be printed
 * by a dry run. That also drops the notice of a breaking migration that graphile-worker would send: its
 * channel is the same for every schema, and the application's own workers shut down on hearing it.
 */
export async function jobSchemaStatements(applied: number): Promise<string[]> {
  const statements: string[] = [];
  const query = async (given: string | pg.QueryConfig, values?: unknown[]): Promise<{ rows: object[] }> => {
    const { text, values: parameters = [] } = typeof given === "string" ? { text: given, values } : given;
    if (text.includes("server_version_num"))
      return { rows: [{ server_version_num: "140000", id: applied || null }] };
    if (text !== "begin" && text !== "commit" && parameters[0] !== "worker:migrate") {
      const literal = (_: string, n: string): string => pg.escapeLiteral(String(parameters[Number(n) - 1]));
      statements.push(parameters.length > 0 ? text.replace(/\$(\d+)/g, literal) : text);
    }
    return { rows: [] };
  };
  const recorder = Object.assign(new EventEmitter().on("error", ignore).on("connect", ignore), {
    connect: async () => ({ query, release: ignore }),
  });
  await runMigrations({ pgPool: recorder as unknown as pg.Pool, schema: JOB_SCHEMA, logger: silent });
  return applied === 0 ? [BOOTSTRAP, ...statements] : statements;
}
