import { expect } from "vitest";
import { range, until } from "../../support/database.ts";

/** The rows of `accounts`, named for what becomes of their first change. */
export const ACCOUNTS = { settled: 1, late: 2, retrying: 3, doomed: 4, dead: 5, inFlight: 6, faltering: 7 };
/** The handlers of `accounts` that are never paused. */
export const AWAKE = ["ledger", "mailer", "strict", "unordered"];

const { settled, late, retrying, doomed, dead, inFlight, faltering } = ACCOUNTS;
const insert = (on, table, ...ids) => on.query(`insert into ${table} (id) select unnest($1::int[])`, [ids]);

async function syncAndLink({ db, stripe }) {
  await db.sql("insert into products (name, cents) values ('Racket', 9900)");
  stripe.create("product", { name: "Net" });
  await until(() => db.value("select count(stripe_id) = 2 from products"));
}

/** The cursor stops with a transaction still open, whose event has a lower id than one that it has read. */
async function pauseSleeper({ db, release, handled }) {
  const slow = await db.connect();
  await slow.query("begin");
  await insert(slow, "accounts", late);
  await insert(db.pool, "accounts", settled);
  await expect.poll(() => handled("sleeper")).toEqual([settled]);
  await release.functions.pause("sleeper", db.config);
  await slow.query("commit");
}

async function failAndDie({ db, obstruct, calls }) {
  await obstruct("accounts", retrying, "fail");
  await obstruct("accounts", doomed, "fail");
  await obstruct("accounts", dead, "die");
  await obstruct("users", 1, "fail");
  await obstruct("steps", 1, "fail");
  await insert(db.pool, "accounts", retrying, doomed, dead);
  await insert(db.pool, "users", 1);
  await insert(db.pool, "steps", 1);
  await expect.poll(() => calls("stepper", 1)).toHaveLength(2);
  await insert(db.pool, "steps", 2, 3);
  await until(() =>
    db.value("select bool_and(pending = retrying) from rowcall.status where name = any ($1)", [AWAKE]),
  );
}

/** One at a time, so that each hanging call is alone in its job and a crash can bring back no other. */
async function hang({ db, obstruct, calls }) {
  for (const id of [inFlight, faltering]) {
    await obstruct("accounts", id, "hang");
    await insert(db.pool, "accounts", id);
    for (const handler of AWAKE) await expect.poll(() => calls(handler, id)).toHaveLength(1);
  }
}

async function backfillAndReplayHalfway({ db, old, obstruct, calls, handled }) {
  await obstruct("books", 10, "hang");
  await old.rowcall("backfill indexer --detach");
  await expect.poll(() => handled("auditor")).toEqual(range(100));
  await obstruct("payments", 10, "hang");
  await old.rowcall("replay auditor --since 1h");
  await expect.poll(() => calls("indexer", 10)).toHaveLength(1);
  await expect.poll(() => calls("auditor", 10)).toHaveLength(2);
  await insert(db.pool, "payments", 101);
}

/** Has the release leave work in every state that it can, and resolves to its worker, which is still running. */
export async function leaveUnfinishedWork(site) {
  const { db, old, stripe, twilio, release } = site;
  stripe.add("customer", { email: "old@example.com", created: 1_600_000_000 });
  twilio.add("Messages", { body: "Old" }, new Date("2020-01-01"));

  await old.rowcall("install", { NOTES_HANDLER: "former" });
  await insert(db.pool, "notes", 1, 2);
  const worker = await old.worker();
  await insert(db.pool, "notes", 3);
  await insert(db.pool, "payments", ...range(100));

  await syncAndLink(site);
  await pauseSleeper(site);
  await failAndDie(site);
  await hang(site);
  for (const version of [2, 3]) await db.sql("update accounts set version = $1", [version]);
  await backfillAndReplayHalfway(site);

  const some = expect.any(Number);
  await expect
    .poll(async () => (await db.sql(release.survey))[0].standing)
    .toEqual({
      ledger: { running: 2, retrying: 2, waiting: 8, dead: 1 },
      mailer: { running: 2, retrying: 2, waiting: 8, dead: 1 },
      strict: { running: 2, retrying: 2, waiting: 10, holding: 1 },
      unordered: { running: 2, retrying: 2, dead: 1 },
      sleeper: { unread: 20 },
      stepper: { retrying: 1, unread: 2 },
      greeter: { retrying: 1 },
      former: { unread: 3 },
      indexer: expect.objectContaining({ running: some, toBackfill: some }),
      auditor: expect.objectContaining({ running: some, toReplay: some }),
    });
  return worker;
}

/** What must be the same after the upgrade. */
export async function takeStock({ db, release, providerWrites, syncedRows }) {
  const [{ retryTimes, eventIds, links, mutations }] = await db.sql(release.survey);
  const stock = {
    retryTimes,
    eventIds,
    deadLetters: await release.functions.listDeadLetters(db.config),
    providerWrites: providerWrites(),
    syncedRows: await syncedRows(),
  };
  expect({ links, mutations }).toEqual({ links: 2, mutations: 2 });
  expect(retryTimes).toHaveLength(10);
  expect(eventIds.length).toBeGreaterThan(130);
  expect(stock.deadLetters).toHaveLength(4);
  expect(stock.providerWrites).toEqual(
    expect.arrayContaining([
      "POST /v1/webhook_endpoints",
      "POST /v1/products",
      "POST /v1/customers",
      expect.stringMatching(/^POST .*Messages/),
    ]),
  );
  // Two customers, two products, a price, two texts and the two linked rows.
  expect(stock.syncedRows).toHaveLength(9);
  return stock;
}
