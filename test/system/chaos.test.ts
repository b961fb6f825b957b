import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { chaos } from "../chaos/chaos.ts";
import { database } from "../support/database.ts";

const read = (file) => readFileSync(new URL(`../chaos/${file}`, import.meta.url), "utf8");

test("a short chaos run loses, doubles and reorders nothing", async () => {
  const result = await chaos({ events: 20_000, faults: 10, seed: 3 });
  expect(result).toMatchObject({ lost: 0, doubled: 0, outOfOrder: 0, invented: 0, workerCrashes: [] });
  expect(result.events).toBeGreaterThanOrEqual(20_000);
  expect(Object.values(result.faults)).toEqual([2, 2, 2, 2, 2]);
});

test("the checker catches a cursor that skips late commits", async () => {
  const { lost } = await chaos({ events: 30_000, faults: 3, seed: 3, breakCursor: true });
  expect(lost).toBeGreaterThan(0);
});

test.each([
  ["1, 2, 3", {}],
  ["1, 2", { lost: 1 }],
  ["1, 2, 2, 3", { repeated: 1 }],
  ["1, 3, 2", { disordered: 1 }],
  ["1, 2, 1, 3", { repeated: 1, disordered: 1 }],
  ["1, 2, 3, 4", { invented: 1 }],
])("the checker's verdict on the effects %s of three changes is %o", async (versions, faults) => {
  const db = await database(read("schema.sql"));
  await db.sql(`insert into counter values (1, 3);
    insert into effect (handler, id, version) select 'h', 1, unnest(array[${versions}])`);
  expect(await db.sql(read("check.sql"), [JSON.stringify([{ handler: "h", every: 1 }])])).toEqual([
    { handler: "h", events: 3, lost: 0, repeated: 0, disordered: 0, invented: 0, ...faults },
  ]);
});
