import { execFile, fork } from "node:child_process";
import { once } from "node:events";
import { setTimeout } from "node:timers/promises";
import { promisify } from "node:util";
import pg from "pg";
import { CONTENDERS } from "./contenders.js";
import { now } from "./stats.js";

/** With its other columns, a row is 250 bytes as text. */
const BODY = "x".repeat(236);
const table = (name) =>
  `create table ${name} (id serial primary key, key int not null, sent float8, body text not null)`;

/** A process that runs a contender. */
class Consumer {
  constructor(...args) {
    this.child = fork(new URL("consumer.js", import.meta.url), [JSON.stringify(args)]);
    this.exited = once(this.child, "exit");
  }

  async ask(question) {
    if (question) this.child.send(question);
    const died = this.exited.then(() => Promise.reject(new Error("A contender's process exited.")));
    return (await Promise.race([once(this.child, "message"), died]))[0];
  }
}

/** Runs one of this folder's programs for the length of `use`, which is given its first message. Objects go to it as JSON. */
export async function inProcess(file, args, use) {
  const texts = args.map((arg) => (typeof arg === "string" ? arg : JSON.stringify(arg)));
  const child = fork(new URL(file, import.meta.url), texts);
  const exited = once(child, "exit");
  try {
    const [message] = await Promise.race([
      once(child, "message"),
      exited.then(() => Promise.reject(new Error(`The process of ${file} exited.`))),
    ]);
    return await use(message);
  } finally {
    child.kill();
    await exited;
  }
}

/** A new database with one contender installed, for the length of one measurement. */
export async function withArena(server, name, options, measure) {
  const admin = new pg.Client(server.url);
  await admin.connect();
  await admin.query("create database bench");
  const url = Object.assign(new URL(server.url), { pathname: "bench" }).href;
  const pool = new pg.Pool({ connectionString: url, max: 8 }).on("error", () => {});
  const consumers = [];

  const arena = {
    url,
    query: (text, values) => pool.query(text, values),
    /** Inserts rows in one transaction. `key` is SQL over the row's number, n. */
    fill: (rows, key = "n % 1000", into = "item") =>
      pool.query(`insert into ${into} (key, body) select ${key}, $1 from generate_series(1, $2) n`, [
        BODY,
        rows,
      ]),
    /** Brings statistics up to date and flushes, so that no contender pays for the loading. */
    settle: () => pool.query("analyze").then(() => pool.query("checkpoint")),
    insertTimed: () =>
      pool.query({
        name: "timed",
        text: "insert into item (key, sent, body) values ($1, $2, $3)",
        values: [Math.floor(Math.random() * 1000), now(), BODY],
      }),

    async start(count = 1) {
      const started = Array.from({ length: count }, () => new Consumer(name, url, options));
      consumers.push(...started);
      await Promise.all(started.map((consumer) => consumer.ask()));
      await Promise.all(started.map((consumer) => consumer.ask("start")));
      return started[0];
    },

    /** Waits until just this many rows have arrived, each once and in order. Gives the start and the last one's time. */
    async arrived(rows) {
      for (let [before, movedAt] = [0, now()]; ; await setTimeout(100)) {
        const states = await Promise.all(consumers.map((consumer) => consumer.ask("state")));
        const all = (field) => states.map((state) => state[field]);
        const count = all("count").reduce((a, b) => a + b);
        if (count > before) [before, movedAt] = [count, now()];
        if (
          count > rows ||
          [...all("repeated"), ...all("disordered")].some(Boolean) ||
          now() - movedAt > 60_000
        ) {
          throw new Error(
            `${name} should have delivered ${rows} rows, once and in order: ${JSON.stringify(states)}`,
          );
        }
        if (count === rows)
          return { startedAt: Math.min(...all("startedAt")), lastAt: Math.max(...all("lastAt")) };
      }
    },

    /** Single-row commits a second from 16 writers. pgbench writes, so that the client is not the limit. */
    async commitRate(seconds) {
      const args = [
        "--no-vacuum",
        "--client=16",
        "--jobs=2",
        "--protocol=prepared",
        `--time=${seconds}`,
        "--file=-",
        url,
      ];
      const running = promisify(execFile)("pgbench", args);
      running.child.stdin.on("error", () => {}).end(`insert into item (key, body) values (1, '${BODY}')`);
      const { stdout } = await running.catch((error) => {
        throw error.code === "ENOENT"
          ? new Error("pgbench is not on the PATH. Install Postgres's client programs.")
          : error;
      });
      return Number(/tps = ([\d.]+)/.exec(stdout)[1]);
    },
  };

  try {
    for (let n = 0; n < Math.max(2, options.tables ?? 0); n++)
      await pool.query(table(n ? `item${n}` : "item"));
    await pool.query("create table result (id int primary key, key int not null)");
    await CONTENDERS[name].install?.(arena, options);
    return await measure(arena);
  } finally {
    for (const { child } of consumers) child.kill("SIGKILL");
    await Promise.all([...consumers.map(({ exited }) => exited), pool.end()]);
    await admin.query("drop database bench with (force)");
    await admin.end();
  }
}
