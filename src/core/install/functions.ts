import { codeOf } from "../common/errors.ts";
import type { Sql } from "../database/database.ts";

// Replacing a function changes its row's xmin, so one whose xmin stays the same is not in this release.
const LIST = `select oid::text, xmin::text as version, proname as name,
    format('%s.%I(%s)', pronamespace::regnamespace, proname, pg_get_function_identity_arguments(oid)) as signature
  from pg_proc where pronamespace in ('rowcall'::regnamespace, 'rowcall_capture'::regnamespace)`;

interface Installed {
  oid: string;
  version: string;
  name: string;
  signature: string;
}

/** Postgres will not replace a function with one whose result type, or whose parameters' names, differ. */
const CANNOT_REPLACE = "42P13";

/**
 * Makes the schema's functions and views those of these files, within a transaction, and resolves to what it ran.
 * Whatever can be is replaced in place, so that triggers, grants, users' views and queries under way go on working.
 */
export async function replaceFunctions(
  sql: Sql,
  functions: readonly string[],
  views: readonly string[],
): Promise<string[]> {
  const ran: string[] = [];
  const run = async (statement: string): Promise<void> => {
    await sql.rows(`savepoint one; ${statement}\n; release one`);
    ran.push(statement);
  };
  const before = await sql.rows<Installed>(LIST);
  const setAside = new Set<string>();

  // Functions call each other in any order.
  await run("set local check_function_bodies = off");
  for (const definition of functions.flatMap((file) => file.split(/(?<=\$\$;)\n\s*/))) {
    await run(definition).catch(async (error) => {
      const name = /(?:function|procedure) rowcall\w*\.(\w+)/.exec(definition.replace(/^--.*/gm, ""))?.[1];
      const old = before.find((installed) => installed.name === name);
      if (codeOf(error) !== CANNOT_REPLACE || !old) throw error;
      await sql.rows("rollback to one; release one");
      // A view may still use it, so it cannot be dropped until that has been replaced too.
      await run(`alter routine ${old.signature} rename to ${name}_outdated`);
      setAside.add(old.oid);
      await run(definition);
    });
  }
  for (const view of views) await run(view);

  for (const { oid, version, signature } of await sql.rows<Installed>(LIST)) {
    const untouched = before.some((old) => old.oid === oid && old.version === version);
    if (untouched || setAside.has(oid)) await run(`drop routine ${signature}`);
  }
  return ran;
}
