import { once } from "node:events";
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pino } from "pino";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { database, range, recorder, sorted, until } from "../support/database.ts";
import { launch, project, ROOT, typeCheck, withPackages } from "../support/project.ts";
import { stripeAccount } from "../support/sources.ts";
import {
  endHangingCalls,
  expectDeadAndPausedToFinish,
  expectLinksToWork,
  expectNothingSentToProviders,
  expectOnlyBlockedWorkToWait,
  expectOrphanToBeAdopted,
  expectRetriesToGoOn,
  expectSameEventIds,
} from "./upgrade/after.ts";
import { ACCOUNTS, AWAKE, leaveUnfinishedWork, takeStock } from "./upgrade/before.ts";
import { buildRelease, RELEASES } from "./upgrade/releases.ts";
import { allSamples, projectFrom, samplesIn } from "./upgrade/samples.ts";
import { startSite } from "./upgrade/site.ts";
import { startWriter } from "./upgrade/writer.ts";

const SHOP = `create table customers (id int primary key, shipped int not null default 0);
  create table orders (id int primary key, customer_id int, status text); create table receipts (order_id int)`;

const node = (app, args, env) => launch(process.execPath, args, { cwd: app.dir, env });

async function expectEverythingToCarryOn(site, stock, worker) {
  await expectOnlyBlockedWorkToWait(site, stock);
  await expectRetriesToGoOn(site);
  await expectOrphanToBeAdopted(site, worker);
  await expectDeadAndPausedToFinish(site);
  await expectSameEventIds(site, stock);
  await expectNothingSentToProviders(site, stock);
  await expectLinksToWork(site, worker);
  await site.today.rowcall("doctor");
  expect(await worker.stop()).toMatchObject({ code: 0 });
}

describe.each(RELEASES)("from release $version", (entry) => {
  const release = {};
  beforeAll(async () => {
    release.dir = mkdtempSync(join(tmpdir(), "rowcall-release-"));
    Object.assign(release, await buildRelease(entry, release.dir));
  }, 300_000);
  afterAll(() => rmSync(release.dir, { recursive: true, force: true }));

  test("today's code takes over all that a killed worker left, and repeats only its interrupted calls", async () => {
    const site = await startSite(release);
    const oldWorker = await leaveUnfinishedWork(site);
    await oldWorker.stop("SIGKILL");
    await site.db.sql("update accounts set version = version + 1");
    const stock = await takeStock(site);
    const backlog = await site.backlog();

    await site.today.rowcall("install");
    expect(await site.backlog()).toEqual(backlog);
    await endHangingCalls(site);
    const worker = await site.today.worker("run --no-install");

    await expectEverythingToCarryOn(site, stock, worker);
    expect(await site.calls("mailer", ACCOUNTS.inFlight)).toMatchObject([
      { pid: oldWorker.child.pid },
      { pid: worker.child.pid },
    ]);
  });

  test("beside a writer, today's code takes over from a running worker, which finishes its calls and exits", async () => {
    const site = await startSite(release);
    const { db, calls } = site;
    const oldWorker = await leaveUnfinishedWork(site);
    const stock = await takeStock(site);
    const writer = await startWriter(db);
    await writer.goesOn();

    const worker = await site.today.worker();
    const upgradedAt = await db.value("select now()");
    await expect
      .poll(() => db.column("select distinct handler from calls where pid = $1", [worker.child.pid]))
      .toEqual(expect.arrayContaining(AWAKE));
    // The old worker's calls outlast the lease that it had at the upgrade.
    await until(() => db.value("select now() > $1::timestamptz + interval '18 s'", [upgradedAt]));
    await writer.goesOn();
    const overtakers = "select * from calls where id = any ($1) and version > 1 and handler <> 'unordered'";
    expect(await db.sql(overtakers, [[ACCOUNTS.inFlight, ACCOUNTS.faltering]])).toEqual([]);
    expect(await calls("mailer", ACCOUNTS.inFlight)).toHaveLength(1);
    expect(oldWorker.child.exitCode).toBe(null);

    await endHangingCalls(site);
    await expect.poll(() => oldWorker.child.exitCode).toBe(1);
    // Its supervisor starts it again, which must do no harm.
    for (const { code, output } of [await oldWorker.exited, await site.old.start("run").exited])
      expect([code, output]).toEqual([1, expect.stringContaining("Upgrade the rowcall package")]);
    await writer.goesOn();
    expect(await writer.stop()).toEqual({ errors: [] });

    await expectEverythingToCarryOn(site, stock, worker);
    expect(await calls("mailer", ACCOUNTS.inFlight)).toEqual([{ attempt: 1, pid: oldWorker.child.pid }]);
    expect(await calls("mailer", ACCOUNTS.faltering)).toEqual([
      { attempt: 1, pid: oldWorker.child.pid },
      { attempt: 2, pid: worker.child.pid },
      { attempt: 3, pid: worker.child.pid },
    ]);
  });

  test("a worker that has made a job and not yet loaded it does not keep that job's keys waiting", async () => {
    const old = await import(join(release.dir, "dist/src/index.js"));
    const db = await database();
    let failing = true;
    const { handler, ids } = recorder({
      retry: { attempts: 1_000_000, backoffMs: () => 5 },
      handle: () => failing && Promise.reject(new Error("down")),
    });
    const logger = db.config.logger.child({}, { level: "error" });
    const loggedByOld = [];
    const oldLogger = pino({}, { write: (line) => loggedByOld.push(line) });
    const oldWorker = await old.startWorker({ ...db.config, logger: oldLogger, handlers: [handler] });
    const stopped = oldWorker.done.catch(({ code }) => code);
    // This stretches that moment until the upgrade.
    await db.sql(
      "alter function rowcall.load rename to out_of_reach; insert into t select generate_series(1, 50)",
    );
    await until(() => loggedByOld.some((line) => line.includes("rowcall.load")));
    await db.start(handler, { logger });
    failing = false;
    await expect.poll(() => sorted(ids())).toEqual(range(50));
    expect(await stopped).toBe("schema_too_new");
  });

  test("its examples compile, and pass their own tests", async () => {
    // Without `paths`, "rowcall" is the built package.
    const { paths: _, ...compilerOptions } = JSON.parse(release.read("tsconfig.json")).compilerOptions;
    const app = projectFrom(release, "examples", {
      "package.json": JSON.stringify({ type: "module" }),
      "tsconfig.json": JSON.stringify({ compilerOptions, exclude: ["node_modules", "**/*.test.ts"] }),
      "vitest.config.js": `export default { cacheDir: ".cache", test: { maxWorkers: 2, testTimeout: 60_000,
        hookTimeout: 60_000, server: { deps: { external: [/\\/dist\\//] } } } };`,
    });
    expect(await typeCheck(app)).toMatchObject({ code: 0, output: "" });

    const vitest = join(ROOT, "node_modules/vitest/vitest.mjs");
    const reporters = ["--reporter=default", "--reporter=json", "--outputFile=report.json"];
    expect(await node(app, [vitest, "run", ...reporters]).exited).toMatchObject({ code: 0 });
    const report = JSON.parse(app.read("report.json"));
    expect(report.testResults).toHaveLength(readdirSync(join(release.dir, "examples")).length);
    expect(report.numPassedTests).toBe(report.numTotalTests);
  });

  test("the project that its `init` made compiles and runs", async () => {
    const db = await database(release.read("templates/schema.sql"));
    const app = projectFrom(release, "templates", {}, { DATABASE_URL: db.url });
    expect(await typeCheck(app)).toMatchObject({ code: 0, output: "" });
    const worker = await app.worker();
    await db.sql(app.read("seed.sql"));
    await worker.says(/welcome, hello@example.com/);
  });

  test("its docs' TypeScript compiles", async () => {
    const files = allSamples(release);
    expect(Object.keys(files).length).toBeGreaterThan(12);
    const app = withPackages(project({ ...files, "tsconfig.json": release.read("templates/tsconfig.json") }));
    expect(await typeCheck(app)).toMatchObject({ code: 0, output: "" });
  });

  test("its README's handler runs in the program from Getting started", async () => {
    const db = await database(release.read("templates/schema.sql"));
    const app = withPackages(
      project({ ...samplesIn(release, "README.md"), ...samplesIn(release, "docs/getting-started.md") }),
    );
    const jiti = join(ROOT, "node_modules/jiti/lib/jiti-cli.mjs");
    const worker = node(app, [jiti, "worker.ts"], { DATABASE_URL: db.url });
    await worker.says(/Watching/);
    await db.sql("insert into users (email) values ('ada@example.com')");
    await worker.says(/welcome, ada@example.com/);
    expect(await worker.stop()).toMatchObject({ code: 0 });
  });

  test("its handlers page's examples work", async () => {
    const db = await database(`${SHOP}; insert into customers values (1)`);
    const requests = [];
    const server = createServer(({ method }, response) => response.end(String(requests.push(method))));
    await once(server.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => server.close());
    const url = `http://127.0.0.1:${server.address().port}`;
    const env = {
      DATABASE_URL: db.url,
      WAREHOUSE_URL: url,
      WEBHOOK_URL: url,
      WEBHOOK_SECRET: `whsec_${"A".repeat(32)}`,
    };
    await withPackages(project(samplesIn(release, "docs/handlers.md"), env)).worker();

    await db.sql("insert into orders values (7, 1); update orders set status = 'shipped'");
    await until(() => db.value("select sum(pending) = 0 from rowcall.status"));
    expect(await db.column("select order_id from receipts")).toEqual([7, 7]);
    expect(await db.value("select shipped from customers")).toBe(1);
    expect(requests.sort()).toEqual(["POST", "POST", "PUT"]);
  });

  test("its testing page's test passes under node:test", async () => {
    const app = withPackages(
      project({
        ...samplesIn(release, "docs/handlers.md", /shipped/),
        ...samplesIn(release, "docs/testing.md"),
        "schema.sql": SHOP,
      }),
    );
    const { code, stdout } = await node(app, ["--test", "--test-reporter=tap", "welcome.test.mjs"]).exited;
    expect([code, stdout]).toEqual([0, expect.stringContaining("# pass 1")]);
  });

  test("its write-back page's mutation and its mapping for separate tables work", async () => {
    const files = samplesIn(release, "docs/write-back.md");
    const db = await database(
      `${files["schema.sql"]}; create table users (id serial primary key, email text, stripe_id text)`,
    );
    const { api } = await stripeAccount();
    // The one change to a sample, without which its client would call Stripe itself.
    const source = files["stripe.ts"].replace(
      '?? "") }',
      `, ${JSON.stringify(api.clientOptions)}), pollMs: 100, requestsPerSecond: 1000 }`,
    );
    expect(source).toContain("127.0.0.1");
    const config = `import { stripe } from "./stripe.ts"; export default { sources: [stripe] };`;
    const env = { DATABASE_URL: db.url, STRIPE_SECRET_KEY: api.secretKey };
    await withPackages(project({ ...files, "stripe.ts": source, "rowcall.config.ts": config }, env)).worker();

    const bothSides = async () => [
      await db.column(
        "select concat_ws(' ', name, cents, currency) from products join prices on products.id = product_id where prices.stripe_id is not null order by 1",
      ),
      api
        .all("price")
        .filter(({ active }) => active)
        .map(({ product, unit_amount, currency }) => `${api.get(product).name} ${unit_amount} ${currency}`)
        .sort(),
    ];
    const agreeOn = (...prices) => expect.poll(bothSides).toEqual([prices, prices]);

    await db.sql(`insert into users (email) values ('ada@example.com'); insert into products (name) values ('Racket');
      insert into prices (product_id, cents, currency) values (1, 100, 'usd'), (1, 90, 'eur')`);
    api.create("price", {
      product: api.create("product", { name: "Net" }).id,
      unit_amount: 5,
      currency: "gbp",
    });
    await agreeOn("Net 5 gbp", "Racket 100 usd", "Racket 90 eur");
    await db.sql(
      "update prices set cents = 200 where currency = 'usd'; delete from prices where currency = 'eur'",
    );
    await agreeOn("Net 5 gbp", "Racket 200 usd");
    expect([api.all("price").length, api.all("product").length]).toEqual([4, 2]);
    expect(await db.column("select stripe_id from users")).toEqual(api.all("customer").map(({ id }) => id));
    expect(await db.value("select sum(dead)::int from rowcall.status")).toBe(0);
  });
});
