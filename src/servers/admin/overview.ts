import { readSources, readStatus } from "../../commands/status.ts";
import { type Database, value } from "../../core/database/database.ts";
import type { Overview } from "./contract.ts";

const PERIOD_SECONDS = 10;
const PERIODS = 90;

const ACTIVITY = `
  with clock as (select date_bin('${PERIOD_SECONDS} s', now(), 'epoch') - interval '${(PERIODS - 1) * PERIOD_SECONDS} s' as since)
  select h.name, floor(date_part('epoch', a.period - since) / ${PERIOD_SECONDS})::int as place, a.finished::float8, a.failed::float8
  from clock, lateral (
    select handler_id, date_bin('${PERIOD_SECONDS} s', at, 'epoch') as period, sum(events) as finished, 0 as failed
    from rowcall.receipt where at >= since and outcome <> 'd' group by 1, 2
    union all
    select handler_id, date_bin('${PERIOD_SECONDS} s', at, 'epoch'), 0, count(*) from rowcall.failure where at >= since group by 1, 2
  ) a join rowcall.handler h on h.id = a.handler_id`;

const REST = `select json_build_object(
  'database', current_database(),
  'workers', array(
    select json_build_object('id', id, 'host', host, 'pid', pid, 'startedAt', started_at, 'handlers', (
      select count(distinct h.name) from rowcall.handler h where h.id || ':' || h.fingerprint = any (serves) and h.name not like 'source:%'))
    from rowcall.worker where expires_at > now() order by started_at),
  'failures', array(
    select json_build_object('handler', h.name, 'eventId', f.event_id::text, 'attempt', f.attempt, 'at', f.at, 'message', rowcall.sendable(left(f.message, 300)))
    from (
      select distinct on (handler_id, event_id) * from (select * from rowcall.failure order by at desc limit 200) recent
      order by handler_id, event_id, at desc
    ) f join rowcall.handler h on h.id = f.handler_id order by f.at desc limit 6),
  'tables', array(
    select json_build_object('name', t.name, 'key', array(
      select k.name from rowcall.key_columns(to_regclass(t.name)) k order by k.place),
      'handlers', array(select h.name from rowcall.handler h where h.table_id = t.id order by h.name))
    from rowcall.watched_table t
    where t.name <> 'rowcall.source_task' and exists (select from rowcall.handler where table_id = t.id) order by t.name))`;

export async function readOverview(database: Database): Promise<Overview> {
  const [status, sources, activity, rest] = await database.transaction(
    async (sql) => {
      await sql.rows("set local jit = off");
      return [
        await readStatus(sql, undefined),
        await readSources(sql),
        await sql.rows<{ name: string; place: number; finished: number; failed: number }>(ACTIVITY),
        await value<Pick<Overview, "database" | "workers" | "failures" | "tables">>(sql, REST),
      ] as const;
    },
    { timeoutMs: 20_000 },
  );
  const handlers = new Map(
    status.map((handler) => [
      handler.name,
      { ...handler, finished: Array(PERIODS).fill(0), failed: Array(PERIODS).fill(0) },
    ]),
  );
  for (const { name, place, finished, failed } of activity) {
    const card = handlers.get(name);
    if (!card || place >= PERIODS) continue;
    card.finished[place] += finished;
    card.failed[place] += failed;
  }
  return { ...rest, periodSeconds: PERIOD_SECONDS, handlers: [...handlers.values()], sources };
}

/** Shares one reading among all who ask at once, and rests after a slow one, so that watching costs the database little. */
export function shared<Result>(read: () => Promise<Result>): { get(): Promise<Result>; forget(): void } {
  let latest: Promise<Result> | undefined;
  let freshUntil = 0;
  return {
    get() {
      if (latest && performance.now() < freshUntil) return latest;
      const startedAt = performance.now();
      const reading = read().finally(() => {
        const tookMs = performance.now() - startedAt;
        if (latest === reading)
          freshUntil = performance.now() + (tookMs > 250 ? Math.min(4 * tookMs, 5000) : 0);
      });
      [latest, freshUntil] = [reading, Infinity];
      return reading;
    },
    forget() {
      latest = undefined;
    },
  };
}
