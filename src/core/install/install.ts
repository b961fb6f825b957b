import type { Logger } from "pino";
import type { Database, Sql } from "../database/database.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import { BRIEF_WAITS, changeSchema, INSTALL_LOCK } from "./locking.ts";
import { type Plan, type PlanOptions, planInstall } from "./plan.ts";

const NOTE_GAPS = "select * from rowcall.note_gaps()";
const acceptTriggers = ({ tables }: Plan): string =>
  `select rowcall.accept_triggers('{${tables.map(({ id }) => id).join(",")}}')`;

export function toScript(plan: Plan): string {
  if (plan.schema.length + plan.changes.length === 0) return "";
  return [
    "begin",
    INSTALL_LOCK,
    BRIEF_WAITS,
    ...plan.schema,
    NOTE_GAPS,
    ...plan.changes,
    acceptTriggers(plan),
    "commit",
  ]
    .map(
      (statement) =>
        `${statement.trim().replace(/;$/, "")}${/--[^\n]*$/.test(statement.trim()) ? "\n" : ""};\n`,
    )
    .join("\n");
}

/** Carries out a plan, and returns the gaps in capture that it ended. */
export async function applyPlan(sql: Sql, plan: Plan): Promise<{ name: string; reason: string }[]> {
  for (const statement of plan.schema) await sql.rows(statement);
  const gaps = await sql.rows<{ name: string; reason: string }>(NOTE_GAPS);
  for (const statement of plan.changes) await sql.rows(statement);
  await sql.rows(acceptTriggers(plan));
  return gaps.filter(({ name }) => plan.tables.some((table) => table.name === name));
}

export async function installHandlers(
  database: Database,
  handlers: readonly ResolvedHandler[],
  options: PlanOptions & { log: Logger; signal?: AbortSignal },
): Promise<Plan> {
  const { plan, mended } = await changeSchema(database, options, async (sql) => {
    const plan = await planInstall(sql, handlers, options);
    return { plan, mended: await applyPlan(sql, plan) };
  });
  for (const { name, reason } of mended) {
    options.log.warn(
      `There was a gap in the capture of ${name}: ${reason}. The trigger is mended. Changes made during the gap were not captured; \`rowcall backfill\` sends the rows as they are now.`,
    );
  }
  return plan;
}
