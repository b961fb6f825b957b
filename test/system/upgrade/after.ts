// Private tables change from release to release, so nothing here reads one.
import { expect } from "vitest";
import { listDeadLetters, resume, retryDeadLetters } from "../../../src/index.ts";
import { range, sorted, until } from "../../support/database.ts";
import { ACCOUNTS, AWAKE } from "./before.ts";

const { retrying, doomed, dead, faltering } = ACCOUNTS;
const FAR_RETRIES = "from rowcall_jobs.jobs where run_at > now() + interval '20 days'";

// What a handler has had of an account that is at a given version.
const all = (version) => range(version);
const none = () => [];
const followers = (version) => range(version - 1, 2);
const firstLast = (version) => [...followers(version), 1];

/** Waits until a handler has had every change of every account once and in order, but for the `exceptions`. */
async function expectAccounts({ db }, handler, exceptions = {}) {
  const accounts = await db.sql("select id, version from accounts");
  const order = handler === "unordered" ? "e.version" : "n";
  const delivered = () =>
    db.value(
      `select json_object_agg(id, array(select version from effects e where handler = $1 and e.id = a.id order by ${order}))
       from accounts a`,
      [handler],
    );
  const due = accounts.map(({ id, version }) => [id, (exceptions[id] ?? all)(version)]);
  await expect.poll(delivered, { message: handler }).toEqual(Object.fromEntries(due));
}

const each = (ids, had) => Object.fromEntries(ids.map((id) => [id, had]));

const drained = ({ db }) =>
  expect.poll(() => db.column("select name from rowcall.status where pending + dead > 0")).toEqual([]);

/** Lets the hanging calls go on. The one for the faltering account fails. */
export async function endHangingCalls({ db, obstruct }) {
  await obstruct("accounts", faltering, "fail");
  await db.sql("delete from obstacles where action = 'hang'");
}

export async function expectOnlyBlockedWorkToWait(site, stock) {
  const { db, handled } = site;
  const failing = [retrying, doomed, faltering];
  await expectAccounts(site, "ledger", { ...each(failing, none), [dead]: followers });
  await expectAccounts(site, "mailer", { ...each(failing, none), [dead]: followers });
  await expectAccounts(site, "strict", each([...failing, dead], none));
  await expectAccounts(site, "unordered", each([...failing, dead], followers));
  await expect.poll(async () => sorted(await handled("indexer"))).toEqual(range(100));
  await expect.poll(() => handled("auditor")).toEqual([...range(100), ...range(101)]);

  expect(await handled("sleeper")).toEqual([ACCOUNTS.settled]);
  expect(await handled("stepper")).toEqual([]);
  expect(await listDeadLetters(db.config)).toMatchObject(stock.deadLetters);
  // The faltering account's retries are the latest.
  await expect
    .poll(() => db.column(`select run_at ${FAR_RETRIES} order by 1`))
    .toEqual([...stock.retryTimes, ...AWAKE.map(() => expect.any(Date))]);
}

export async function expectRetriesToGoOn(site) {
  const { db, obstruct, calls, handled } = site;
  await obstruct("accounts", doomed, "die");
  await db.sql("delete from obstacles where action = 'fail'");
  await db.sql(`select rowcall_jobs.reschedule_jobs(array(select id ${FAR_RETRIES}), run_at => now())`);

  for (const handler of AWAKE) {
    await expectAccounts(site, handler, each([doomed, dead], handler === "strict" ? none : followers));
    for (const id of [retrying, doomed])
      await expect.poll(() => calls(handler, id)).toMatchObject(range(3).map((attempt) => ({ attempt })));
  }
  await expect.poll(() => handled("stepper")).toEqual([1, 2, 3]);
  await expect.poll(() => handled("greeter")).toEqual([1]);

  const errorsOfDoomed = async () =>
    (await listDeadLetters(db.config))
      .filter(({ event }) => event.row.id === doomed)
      .map(({ errors }) => errors.map(({ message }) => message));
  await expect.poll(errorsOfDoomed).toEqual(AWAKE.map(() => ["failure 1", "failure 2", "death 3"]));
}

/** Both the history and the rename depend on where the release noted that each handler began. */
export async function expectOrphanToBeAdopted({ today, handled }, worker) {
  const [, dashboard] = await worker.says(/dashboard is at ([^"]+)/);
  const history = async (key) => {
    const { changes } = await (await fetch(`${dashboard}/api/history?table=notes&key=${key}`)).json();
    return changes.flatMap(({ handlers }) => handlers.map(({ name, outcome }) => `${name} ${outcome}`));
  };
  expect(await history(1)).toEqual(["former unread", "heir earlier"]);
  expect(await history(3)).toEqual(["former unread", "heir handled"]);

  await today.rowcall("handler rename former heir");
  await expect.poll(async () => sorted(await handled("heir"))).toEqual([1, 2, 3]);
}

export async function expectDeadAndPausedToFinish(site) {
  const { db } = site;
  await db.sql("delete from obstacles");
  expect(await retryDeadLetters({ ...db.config, all: true })).toBe(2 * AWAKE.length);
  await resume("sleeper", db.config);
  await drained(site);

  // A retried dead letter goes behind its key's later events, unless it was holding them.
  for (const handler of ["ledger", "mailer"])
    await expectAccounts(site, handler, each([doomed, dead], firstLast));
  for (const handler of ["strict", "unordered", "sleeper"]) await expectAccounts(site, handler);
}

export async function expectSameEventIds({ db }, stock) {
  const seen = await db.column(
    "select distinct format('%s (%s,%s) %s', tab, id, version, event_id) from calls",
  );
  expect(seen).toEqual(expect.arrayContaining(stock.eventIds));
  const changes = await db.value("select count(distinct (tab, id, version))::int from calls");
  const ids = await db.value("select count(distinct event_id)::int from calls");
  expect([changes, ids]).toEqual([seen.length, seen.length]);
}

export async function expectNothingSentToProviders(site, stock) {
  const { db, today, providerWrites, syncedRows } = site;
  // A full comparison is what would act on anything that the upgrade had forgotten.
  await today.rowcall("sync");
  await drained(site);
  expect(providerWrites()).toEqual(stock.providerWrites);
  expect(await syncedRows()).toEqual(stock.syncedRows);
  expect(await db.sql("select op, email from customer_changes")).toEqual([
    { op: "insert", email: "ada@example.com" },
  ]);
  expect(await db.sql("select distinct imported, last_error from rowcall.sync_status")).toEqual([
    { imported: true, last_error: null },
  ]);
  expect(
    await db.column("select array_agg(attempt order by attempt) from greetings group by customer, message"),
  ).toEqual([[1, 2, 3]]);
}

export async function expectLinksToWork(site, worker) {
  const { db, stripe, providerWrites } = site;
  const [, url] = await worker.says(/(http\S+\/webhooks\/stripe)/);
  const answers = new Set();
  stripe.onWebhook = async ({ headers, body }) =>
    answers.add((await fetch(url, { method: "POST", headers, body })).status);
  const [net, racket] = await db.column("select stripe_id from products order by name");
  const earlier = providerWrites();

  // The table wins a conflict, so this edit survives only if the pair's last agreed values did.
  stripe.update(net, { name: "Pro net" });
  await db.sql("update products set name = 'Bat' where name = 'Racket'");
  await expect.poll(() => db.column("select name from products order by name")).toEqual(["Bat", "Pro net"]);
  await until(() => stripe.get(racket).name === "Bat");
  await stripe.delivered();
  await drained(site);
  expect(providerWrites().sort()).toEqual([...earlier, `POST /v1/products/${racket}`].sort());
  expect(answers).toEqual(new Set([200]));
}
