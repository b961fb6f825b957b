import { setTimeout } from "node:timers/promises";
import { expect, test } from "vitest";
import { database, ownCluster, range, until } from "../support/database.ts";
import { COPYING, project, WITH_EFFECTS } from "../support/project.ts";

test("when Postgres is down for a minute, the worker waits, says so, reconnects and catches up", async () => {
  const cluster = await ownCluster();
  const db = await database(WITH_EFFECTS, { cluster });
  const worker = await project({ "handlers/h.ts": COPYING }, { DATABASE_URL: db.url }).worker();
  const effects = () => db.column("select id from effects order by id");
  await db.sql("insert into t select generate_series(1, 3000)");
  await until(async () => (await effects()).length > 0);
  await cluster.halt();
  // The length of the outage is the input here: it outlasts the lease and every reconnection limit.
  await setTimeout(60_000);
  await cluster.resume();
  await db.sql("insert into t values (3001)");
  await expect.poll(effects, { interval: 200 }).toEqual(range(3001));
  await worker.says(/answering again/);
  expect(worker.output.match(/will be tried again/g).length).toBeLessThan(6);
  expect(await worker.stop()).toMatchObject({ code: 0 });
});
