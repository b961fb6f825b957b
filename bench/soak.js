// `npm run soak -- [--minutes N] [--rate N]`. Writes steadily to a live worker, with a short retention and only
// autovacuum, and holds a transaction open on the way. It fails unless every row arrives once and the figures level
// off, by the rule in soak/rule.js. Autovacuum comes once a minute, so a run of much under 30 may fail for want of it.
import { setTimeout } from "node:timers/promises";
import { parseArgs } from "node:util";
import pg from "pg";
import { EmbeddedPostgres } from "../dist/src/embedded/postgres.js";
import { withArena } from "./arena.js";
import { rises } from "./soak/rule.js";
import { readSizes } from "./soak/sizes.js";
import { figure, now, percentile } from "./stats.js";

/** Each phase, and how many thirtieths of the run have passed at its end. The rule judges "before" and "after". */
const PHASES = { "warm-up": 5, before: 13, open: 18, recovery: 20, after: 30 };

/** Each column, and the kind of figure that the rule takes it for. */
const COLUMNS = {
  ...Object.fromEntries(
    ["log", "other", "queue"].flatMap((part) => [
      [`${part} MB`, "file"],
      [`${part} index MB`, "file"],
      [`${part} rows`, "rows"],
    ]),
  ),
  "RSS MB": "memory",
  "heap MB": "memory",
  "p50 ms": null,
  "p99 ms": "latency",
};

const { values } = parseArgs({
  options: { minutes: { type: "string", default: "30" }, rate: { type: "string", default: "500" } },
});
const [minutes, rate] = [Number(values.minutes), Number(values.rate)];
const rows = Math.round(minutes * 60 * rate);
// consumer.js remembers that many ids.
if (!(minutes > 0 && rate > 0 && rows < 4_000_000)) {
  throw new Error(
    "Give --minutes and a --rate a second that are above 0, and make fewer than 4,000,000 rows.",
  );
}
// A run of under 30 minutes has 30 shorter lines. Events are kept for the time of one line.
const lineCount = Math.max(30, Math.round(minutes));
const lineMs = (minutes * 60_000) / lineCount;
const phaseOf = (line) => Object.keys(PHASES).find((phase) => line * 30 <= PHASES[phase] * lineCount);

/** Inserts the rows on schedule, however long each takes. One that fails ends the process. */
async function write(arena, startedAt) {
  for (let n = 0; n < rows; n++) {
    const waitMs = startedAt + (n * 1000) / rate - now();
    if (waitMs > 0) await setTimeout(waitMs);
    arena.insertTimed();
  }
}

/** The least memory that the worker has until a time, which leaves out most of its garbage. */
async function leastMemory(consumer, until) {
  const samples = [];
  do {
    await setTimeout(Math.max(0, Math.min(1000, until - now())));
    samples.push(await consumer.ask("memory"));
  } while (now() < until);
  const least = (field) => Math.min(...samples.map((sample) => sample[field])) / 1e6;
  return { "RSS MB": least("rss"), "heap MB": least("heapUsed") };
}

const HEADER = ["minute", "phase".padStart(8), ...Object.keys(COLUMNS)];
const print = (cells) => console.log(cells.map((cell, at) => cell.padStart(HEADER[at].length)).join("  "));

async function soak(arena) {
  const consumer = await arena.start();
  const holder = new pg.Client(arena.url);
  await holder.connect();
  const startedAt = now();
  const writing = write(arena, startedAt);
  const lines = [];
  print(HEADER);
  for (let n = 1; n <= lineCount; n++) {
    const phase = phaseOf(n);
    if (phase !== phaseOf(n - 1)) {
      if (phase === "open")
        await holder.query("begin isolation level repeatable read; select pg_current_xact_id()");
      if (phase === "recovery") await holder.query("commit").then(() => holder.end());
    }
    const memory = await leastMemory(consumer, startedAt + n * lineMs);
    const latencies = await consumer.ask("latencies");
    const line = {
      phase,
      ...(await readSizes(arena)),
      ...memory,
      "p50 ms": percentile(latencies, 0.5),
      "p99 ms": percentile(latencies, 0.99),
    };
    lines.push(line);
    print([
      figure((n * lineMs) / 60_000),
      phase,
      ...Object.keys(COLUMNS).map((column) => figure(line[column])),
    ]);
  }
  await writing;
  await arena.arrived(rows);
  console.log(`\nAll ${rows.toLocaleString("en")} rows arrived once.`);
  return lines;
}

for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));
const server = await EmbeddedPostgres.start({
  settings: { fsync: "on", shared_buffers: "1GB", max_wal_size: "4GB" },
});
const lines = await withArena(server, "Rowcall", { retentionDays: lineMs / 86_400_000 }, soak);
await server.close();

const faults = Object.entries(COLUMNS).flatMap(([column, kind]) => {
  const during = (phase) => lines.filter((line) => line.phase === phase).map((line) => line[column]);
  const found = kind ? rises(kind, { before: during("before"), after: during("after") }) : [];
  return found.map((fault) => `${column} ${fault}.`);
});
console.log(
  faults.join("\n") || "Sizes, memory and p99 levelled off, before the open transaction and after it.",
);
process.exitCode = faults.length > 0 ? 1 : 0;
