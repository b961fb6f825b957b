// `npm run bench -- [MEASURE…] [--rounds N] [--write]`. With --write, these measures' rounds replace theirs in
// results.json, from which the figures and the chart in docs/ are made.
import { readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { cpus, totalmem } from "node:os";
import { parseArgs } from "node:util";
import pg from "pg";
import { EmbeddedPostgres } from "../dist/src/embedded/postgres.js";
import { chart } from "./chart.js";
import { dashboard } from "./measures/dashboard.js";
import { backlog, million, ordered, waiting, writing } from "./measures/drain.js";
import { imports, otherImports } from "./measures/import.js";
import { isolation, overtaking } from "./measures/isolation.js";
import { fanOut, idle, steady } from "./measures/latency.js";
import { longPoll, pulling } from "./measures/pulling.js";
import { rest } from "./measures/rest.js";
import { size } from "./measures/size.js";
import { passedThrough, sqlWrite } from "./measures/sql-port.js";
import { timers } from "./measures/timers.js";
import { attended, bulk, unattended } from "./measures/writes.js";
import { measureTable } from "./report.js";

const MEASURES = {
  backlog,
  writing,
  ordered,
  idle,
  fanOut,
  steady,
  unattended,
  attended,
  bulk,
  million,
  isolation,
  overtaking,
  waiting,
  rest,
  timers,
  pulling,
  longPoll,
  passedThrough,
  sqlWrite,
  imports,
  otherImports,
  dashboard,
  size,
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: "string", default: "3" }, write: { type: "boolean" } },
});
const roundCount = Number(values.rounds);
if (positionals.some((name) => !MEASURES[name]) || !(roundCount >= 1)) {
  throw new Error(
    `Give a number of --rounds, and any of these measures: ${Object.keys(MEASURES).join(", ")}.`,
  );
}
if (values.write && roundCount < 3) throw new Error("--write needs three rounds or more.");
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

const server = await EmbeddedPostgres.start({
  settings: { fsync: "on", shared_buffers: "1GB", max_wal_size: "4GB" },
});
const results = {};
for (const name of positionals.length > 0 ? positionals : Object.keys(MEASURES)) {
  const measure = MEASURES[name];
  const rounds = Object.fromEntries(Object.keys(measure.entries).map((entry) => [entry, []]));
  // Contenders take turns, so that a slow minute on the machine falls on them all.
  for (let round = 0; round < roundCount; round++) {
    for (const [entry, run] of Object.entries(measure.entries)) rounds[entry].push(await run(server));
  }
  results[name] = { measure, rounds };
  console.log(`${measureTable(results[name])}\n`);
}

if (values.write) {
  const file = new URL("results.json", import.meta.url);
  const saved = JSON.parse(readFileSync(file, "utf8"));
  for (const [name, measure] of Object.entries(MEASURES)) {
    saved[name] = results[name]?.rounds ?? saved[name];
    results[name] = { measure, rounds: saved[name] };
  }
  writeFileSync(
    file,
    `${JSON.stringify(saved, (_, value) => (typeof value === "number" ? Number(value.toPrecision(4)) : value))}\n`,
  );
  const all = Object.keys(MEASURES).flatMap((name) => (saved[name] ? results[name] : []));
  const pool = new pg.Pool({ connectionString: server.url });
  const { server_version } = (await pool.query("show server_version")).rows[0];
  await pool.end();
  const versionOf = (name) =>
    `${name} ${createRequire(import.meta.url)(`../node_modules/${name}/package.json`).version}`;
  const counts = new Set(all.flatMap(({ rounds }) => Object.values(rounds).map(({ length }) => length)));
  const machine = `Medians of ${[...counts].sort((a, b) => a - b).join(" or ")} rounds, with the lowest and highest in brackets. ${cpus().length} cores (${cpus()[0].model}) and ${Math.round(totalmem() / 2 ** 30)} GiB, shared by Postgres ${server_version}, the writers and the workers. Node ${process.versions.node}, ${versionOf("graphile-worker")}, ${versionOf("pg-boss")}.`;
  const figures = [machine, ...all.map(measureTable)].join("\n\n");
  const page = new URL("../docs/performance.md", import.meta.url);
  writeFileSync(
    page,
    readFileSync(page, "utf8").replace(
      /(<!-- figures -->)[\s\S]*(<!-- \/figures -->)/,
      (_, open, close) => `${open}\n${figures}\n${close}`,
    ),
  );
  writeFileSync(
    new URL("performance.svg", page),
    chart([results.backlog, results.writing, results.ordered, results.idle, results.attended]),
  );
}
await server.close();
