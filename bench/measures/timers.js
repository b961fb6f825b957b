import { setTimeout } from "node:timers/promises";
import { withArena } from "../arena.js";
import { idleCpu } from "../cpu.js";
import { now } from "../stats.js";

/** Each row's timer is a day away, and its event is pruned meanwhile. */
const withTimers = (count) => (server) =>
  withArena(server, "Rowcall", { timed: true, retentionDays: 0 }, async (arena) => {
    const until = async (query) => {
      while (!Object.values((await arena.query(query)).rows[0])[0]) await setTimeout(20);
    };
    await arena.fill(count);
    await arena.settle();
    const consumer = await arena.start();
    const { startedAt } = await consumer.ask("state");
    await until(`select not exists (select from rowcall.event e, rowcall.cursor c
      where (e.table_id, e.id) = (1, ${count}) and rowcall.is_unread(c, e.stream, e.xid, e.id))`);
    const setMs = now() - startedAt;
    await until("select (select id from rowcall.event order by table_id, id limit 1) is null");
    await arena.query("vacuum analyze");
    const cpu = await idleCpu(arena, consumer);

    await arena.query("select rowcall.bring_forward(null); notify rowcall, 'control'");
    const dueAt = now();
    const { lastAt } = await arena.arrived(count);
    return { ...cpu, "set/s": (1000 * count) / setMs, "run/s": (1000 * count) / (lastAt - dueAt) };
  });

export const timers = {
  title: "Timers: idle while they wait, as a share of one core, and how fast they are set and run",
  columns: ["worker %", "Postgres %", "set/s", "run/s"],
  entries: { "1,000 timers": withTimers(1000), "1,000,000 timers": withTimers(1_000_000) },
};
