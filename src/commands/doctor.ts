import { randomBytes } from "node:crypto";
import { consumerAdvice } from "../consumers/advice.ts";
import { listen } from "../core/2-wake/listener.ts";
import type { Stall } from "../core/6-worker/watchdog.ts";
import { RETENTION_DAYS } from "../core/common/config.ts";
import { ignore, RowcallError } from "../core/common/errors.ts";
import { inspecting } from "../core/database/blockers.ts";
import { type Database, value } from "../core/database/database.ts";
import { WRITABLE } from "../core/database/explain.ts";
import { urlSchemaOf } from "../core/database/url-schema.ts";
import { LEFT_OUT } from "../core/install/left-out.ts";
import { planInstall } from "../core/install/plan.ts";
import { compare, type Installation, requireWhole } from "../core/install/schema.ts";
import { readTables } from "../core/install/tables.ts";
import { readTriggers } from "../core/install/triggers.ts";
import { type Config, checkConfig } from "../project/config.ts";
import { isSqlPortInPlace } from "../sources/sql-setup.ts";
import { readProject } from "./project.ts";
import {
  abandonedAdvice,
  brakeAdvice,
  localNames,
  orphanAdvice,
  readSources,
  readStatus,
  setAsideAdvice,
} from "./status.ts";

/** Something that `doctor` found. A note is worth knowing; a problem needs mending. */
export interface Finding {
  level: "problem" | "note";
  code: string;
  /** What is wrong, and the fix. */
  message: string;
}

type Check = (database: Database, config: Config) => Promise<Finding[]>;

const problem = (code: string, message: string): Finding => ({ level: "problem", code, message });
const note = (code: string, message: string): Finding => ({ level: "note", code, message });

function checkRelease(installed: Installation): Finding[] {
  if (compare(installed) === "same") return [];
  return [
    note(
      "newer_release",
      `Rowcall's functions in the database are from a later release (${installed.version}). This one works with them. Upgrade the rowcall package when you can.`,
    ),
  ];
}

const checkGaps: Check = async (database) => {
  const open = await database.rows<{ name: string; reason: string }>(
    "select name, reason from rowcall.trigger_faults()",
  );
  const past = await database.rows<{ name: string; reason: string; mended_at: Date }>(
    `select t.name, g.reason, g.mended_at from rowcall.gap g join rowcall.watched_table t on t.id = g.table_id
     where g.mended_at > now() - interval '7 days' order by g.mended_at`,
  );
  const lost = "`rowcall backfill` sends the rows as they are now.";
  return [
    ...open.map(({ name, reason }) =>
      problem(
        "gap",
        `There is a gap in the capture of ${name}: ${reason}. Run \`rowcall install\` to mend it; ${lost}`,
      ),
    ),
    ...past.map(({ name, reason, mended_at }) =>
      note(
        "gap_mended",
        `There was a gap in the capture of ${name} until ${mended_at.toISOString()}: ${reason}. ${lost}`,
      ),
    ),
  ];
};

const checkCopies: Check = async (database) => {
  const tables = await readTables(database);
  const copies = new Map(
    (await readTriggers(database)).flatMap(({ table, tableId }) => {
      const original = tables.find(({ id }) => id === tableId);
      return [original?.name, original?.actual].includes(table) ? [] : [[table, original?.name] as const];
    }),
  );
  return [...copies].map(([copy, original]) =>
    problem(
      "copied_trigger",
      `${copy} has Rowcall's triggers for ${original ?? "a table that is not watched here"}, as a copy made from a dump does. Its changes give no events. Run \`rowcall install\` as its owner to remove them, and give it a handler if it needs one.`,
    ),
  );
};

const FLAWS: Record<string, string> = {
  wrong_owner: "has another owner than the role that should run the workers",
  wrong_privilege: "has a privilege too many or too few",
  sequence_behind: "is behind the ids in use, or belongs to no column, so writes may fail",
};

const checkObjects: Check = async (database) => {
  const flaws = await database.rows<{ code: string; name: string }>(
    "select code, min(name) as name from rowcall.flaws() group by code",
  );
  return flaws.map(({ code, name }) => problem(code, `${name} ${FLAWS[code]}. Run \`rowcall install\`.`));
};

const checkGrants: Check = async (database) => {
  const roles = await value<string | null>(
    database,
    `select string_agg(distinct rowcall.grantee(a.grantee), ', ') from pg_class c, aclexplode(c.relacl) a
     where c.oid = 'rowcall.event'::regclass and a.grantee <> c.relowner`,
  );
  if (!roles) return [];
  return [
    note(
      "log_shared",
      `The log, which holds whole rows, has grants to ${roles}. If that is not meant, run: revoke all on rowcall.event from ${roles};`,
    ),
  ];
};

const checkStalls: Check = async (database) => {
  const stalls = await database.rows<{ name: string; stall: Stall }>(
    `select distinct on (name) name, stall from rowcall.handler h, rowcall.stall(h) stall where stall is not null
     order by name, stall->'slow'`,
  );
  return stalls.map(({ name, stall }) =>
    (stall.slow ? note : problem)("stalled", `${name}: ${stall.reason}`),
  );
};

const checkInstall: Check = async (database, config) => {
  const { handlers, advice } = await readProject(config).catch((error) => {
    if (error instanceof RowcallError && error.code === "no_handlers") return { handlers: [], advice: [] };
    throw error;
  });
  const { changes, warnings } = await planInstall(database, handlers, {
    tables: config.tables,
    urlSchema: urlSchemaOf(database.pool),
  });
  const findings = [...advice, ...warnings].map(({ code, message }) =>
    (code === LEFT_OUT ? problem : note)(code, message),
  );
  for (const { name, builtIn } of handlers)
    for (const { code, message, isProblem } of (await builtIn.advice?.(database, name)) ?? [])
      findings.push((isProblem ? problem : note)(code, `${name}: ${message}`));
  const differs = "The installed triggers or handlers differ from the handlers here. Run `rowcall install`.";
  return changes.length === 0 ? findings : [problem("install_needed", differs), ...findings];
};

const checkSqlPort: Check = async (database, config) => {
  const differs =
    "The SQL port's schema, its privileges or the guard's triggers are not as the config has them. Run `rowcall install`.";
  return (await isSqlPortInPlace(database, config)) ? [] : [problem("install_needed", differs)];
};

const LONGEST_POLL_SECONDS = 60;

const checkExposed: Check = async (database, config) =>
  (await consumerAdvice(database, config)).map(({ code, message, isProblem }) =>
    (isProblem ? problem : note)(code, message),
  );

const checkHandlers: Check = async (database, config) => {
  const findings: Finding[] = [];
  for (const handler of await readStatus(database, await localNames(config))) {
    const { name, pending, dead, paused, workers, orphaned, backfill, stalled, consumer } = handler;
    if (handler.setAside > 0) findings.push(problem("set_aside", setAsideAdvice(handler)));
    if (handler.braked) findings.push(problem("braked", brakeAdvice(name)));
    if (stalled && workers === 0) {
      findings.push(problem("stalled", `${name}: ${stalled}`));
    } else if (orphaned) {
      findings.push(
        problem("orphan", `${name} is installed, but has no file here and no worker. ${orphanAdvice(name)}`),
      );
    } else if (paused) {
      findings.push(
        note(
          "paused",
          `${name} is paused with ${pending} pending. \`rowcall resume ${name}\` lets it go on.`,
        ),
      );
    } else if (consumer) {
      if (consumer.abandoned) findings.push(problem("abandoned_consumer", abandonedAdvice(handler)));
      else if (pending > 0 && consumer.inFlight === 0 && consumer.idleSeconds > LONGEST_POLL_SECONDS)
        findings.push(
          note(
            "idle_consumer",
            `The consumer ${consumer.name} has ${pending} pending, and no client is pulling.`,
          ),
        );
    } else if (pending > 0 && workers === 0) {
      findings.push(
        problem(
          "no_worker",
          `${name} has ${pending} pending and no live worker. Start one with \`rowcall run\`.`,
        ),
      );
    }
    if (dead > 0) findings.push(note("dead_letters", `${name} has ${dead} dead. See \`rowcall dead list\`.`));
    if (backfill?.error) {
      findings.push(
        problem(
          "backfill_failed",
          `The backfill of ${name} stopped: ${backfill.error}. Mend that, and run it again.`,
        ),
      );
    }
  }
  return findings;
};

const checkSources: Check = async (database) =>
  (await readSources(database)).flatMap(({ name, warning, collections }) => [
    ...[...new Set(collections.flatMap(({ lastError }) => lastError ?? []))].map((error) =>
      problem("source_failing", `The source ${name} is failing: ${error}`),
    ),
    ...(warning ? [note("allowance_low", `The source ${name}: ${warning}`)] : []),
  ]);

const checkListen: Check = async (database, config) => {
  const proven = new AbortController();
  const context = {
    database,
    sql: database,
    config,
    workerId: randomBytes(8).toString("hex"),
    stopping: proven.signal,
  };
  const failure = await listen(context, () => proven.abort(), ignore);
  if (proven.signal.aborted) return [];
  return [(config.notify === false ? note : problem)(failure.code, failure.message)];
};

const checkTransactions: Check = async (database) => {
  // Another role's xact_start is hidden, so its transactions are judged by how many have begun since.
  const open = await database.rows<{ what: string; fix: string }>(
    `select format('The transaction of process %s has been open for %s', pid,
         coalesce(date_trunc('second', now() - xact_start)::text, 'over a million transactions')) as what,
       format('select pg_terminate_backend(%s);', pid) as fix
     from pg_stat_activity
     where datname = current_database() and coalesce(backend_type, 'client backend') = 'client backend'
       and coalesce(backend_xid, backend_xmin) is not null
       and coalesce(xact_start < now() - $1::interval, age(coalesce(backend_xid, backend_xmin)) > 1000000)
     union all
     select format('The prepared transaction %L has been open since %s', gid, prepared), format('rollback prepared %L;', gid)
     from pg_prepared_xacts where database = current_database() and prepared < now() - $1::interval`,
    [await setting(database, "long_transaction", "5 minutes")],
  );
  return open.map(({ what, fix }) =>
    problem(
      "long_transaction",
      `${what}. Events still flow, but it keeps vacuum from cleaning up, which slows Rowcall down. Finish it, or end it with: ${fix}`,
    ),
  );
};

const checkLog: Check = async (database, { retentionDays = RETENTION_DAYS }) => {
  const size = await value<string | undefined>(
    database,
    "select pg_size_pretty(size) from pg_total_relation_size('rowcall.event') size where size > pg_size_bytes($1)",
    [await setting(database, "large_log", "10 GB")],
  );
  if (!size) return [];
  return [
    problem(
      "large_log",
      `The log takes ${size}. Lower retentionDays (now ${retentionDays}), omit large columns, and resume or remove any handler that is far behind, since what it has not read is kept.`,
    ),
  ];
};

/** A threshold, which `alter database … set rowcall.NAME` can change. */
function setting(database: Database, name: string, fallback: string): Promise<string> {
  return value(database, "select coalesce(nullif(current_setting($1, true), ''), $2)", [
    `rowcall.${name}`,
    fallback,
  ]);
}

const CHECKS = [
  checkGaps,
  checkCopies,
  checkObjects,
  checkGrants,
  checkInstall,
  checkSqlPort,
  checkStalls,
  checkHandlers,
  checkExposed,
  checkSources,
  checkListen,
  checkTransactions,
  checkLog,
];

async function requireWritable(database: Database): Promise<void> {
  const what = await value<string | null>(
    database,
    `select case when pg_is_in_recovery() then 'This server is a standby'
       when current_setting('transaction_read_only') = 'on' then 'This database is read-only' end`,
  );
  if (what) throw new RowcallError("read_only", `${what}, so no worker can run on it. ${WRITABLE}`);
}

function asFinding(error: unknown): Finding[] {
  if (error instanceof RowcallError) return [problem(error.code, error.message)];
  throw error;
}

/** Looks for what would stop or slow delivery. It changes nothing. */
export async function doctor(config: Config = {}): Promise<Finding[]> {
  checkConfig(config, "doctor");
  return inspecting(config, async (database) => {
    await requireWritable(database);
    const findings = checkRelease(await requireWhole(database));
    for (const check of CHECKS) findings.push(...(await check(database, config).catch(asFinding)));
    return findings;
  }).catch(asFinding);
}
