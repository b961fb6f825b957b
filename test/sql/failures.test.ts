// What a client is told when a write fails, and what goes on while one waits.
import { expect, test } from "vitest";
import { mutate } from "../../src/index.ts";
import { gate, range, until } from "../support/database.ts";
import { stripeAccount, writesOf } from "../support/sources.ts";
import { customersNamed, failure, holding, sqlPort, stripePort } from "../support/sql-port.ts";
import { waiting } from "../support/wire.ts";

const THREE = "insert into stripe.customers (name) values ('Ada'), ('slow'), ('Cy')";
const isSlow = (params) => params.get("name") === "slow";
const idOf = (api, wanted) => api.all("customer").find(({ name }) => name === wanted).id;
const names = (db) => db.column("select name from stripe.customers order by 1");

test("a refusal has the provider's words, a fitting SQLSTATE and the rows that were written", async () => {
  const { api, db, rows } = await stripePort({ collections: ["customers", "products", "prices"] });
  const error = await failure(
    rows(
      "insert into stripe.customers (name, email) values ('Ada', null), ('Bo', null), ('Cy', 'çy'), ('Di', null)",
    ),
  );
  expect(error).toMatchObject({
    code: "23514",
    message: `The provider of stripe.customers refused row 3: Invalid email address: çy. 2 rows of stripe.customers were written, which no rollback undoes: ${idOf(api, "Ada")}, ${idOf(api, "Bo")}.`,
    detail: "Invalid email address: çy (HTTP 400, email_invalid, email)",
    schema: "stripe",
    table: "customers",
    column: "email",
  });
  expect(await names(db)).toEqual(["Ada", "Bo"]);
  expect(writesOf(api)).toHaveLength(3);

  api.onWebhook = () => {};
  api.delete(idOf(api, "Bo"));
  api.add("product", { id: "taken", name: "Hat" });
  for (const [text, code] of [
    ["insert into stripe.products (description) values ('x')", "23502"],
    ["insert into stripe.prices (product, currency, unit_amount) values ('none', 'eur', 1)", "23503"],
    ["insert into stripe.products (id, name) values ('taken', 'Cap')", "23505"],
    ["update stripe.customers set phone = '1' where name = 'Bo'", "P0002"],
  ])
    expect(await failure(rows(text))).toMatchObject({
      code,
      message: expect.stringMatching(/refused .* This statement wrote nothing\.$/),
    });
  expect(JSON.stringify(db.logs)).not.toContain("Invalid email");
});

test("a provider's words reach a client of any encoding as text", async () => {
  const { api, rows } = await stripePort();
  api.intercept = () => ({ status: 400, body: { error: { message: "No \u001b[2J\0 🎾" } } });
  const insert = "insert into stripe.customers default values";
  expect((await failure(rows(insert))).message).toContain("No \\u001b[2J\\u0000 🎾");
  await rows("set client_encoding = latin1");
  expect((await failure(rows(insert))).message).toContain("\\u0000 \\ud83c\\udfbe");
});

test("a request with no clear answer has an unknown outcome, and one that had no effect says so", async () => {
  const { api, rows } = await stripePort();
  for (const reply of ["reset", { status: 500, body: { error: { message: "Oops." } } }]) {
    api.intercept = async ({ params }, proceed) => (isSlow(params) ? reply : proceed());
    expect(await failure(rows(THREE))).toMatchObject({
      code: "40003",
      message: expect.stringMatching(
        /The outcome is unknown for row 2\. 1 row of stripe.customers was written, .*: cus_\w+\.$/,
      ),
    });
  }
  expect(api.all("customer").map(({ name }) => name)).toEqual(["Ada", "Ada"]);
  api.intercept = undefined;
  api.secretKey = "sk_test_another";
  expect(await failure(rows(THREE))).toMatchObject({
    code: "58000",
    message: expect.stringMatching(/API key.* This statement wrote nothing\.$/),
  });
});

test.each([
  ["the port's timeout", { timeoutMs: 1500 }, () => {}, "within 1500 ms"],
  ["a statement_timeout", {}, () => {}, "statement timeout", "set statement_timeout = 1500"],
  ["a cancel", {}, (db, pid) => db.sql("select pg_cancel_backend($1)", [pid]), "user request"],
  [
    "the end of its session",
    {},
    (db, pid) => db.sql("select pg_terminate_backend($1)", [pid]),
    "terminating",
  ],
])(
  "after %s the outcome is unknown, the write lands, and no more is sent",
  async (_, sql, interrupt, words, setting = "") => {
    const { api, db, client, url, rows } = await stripePort({ sql });
    await rows("insert into stripe.customers (name) values ('0')");
    const { held, open } = holding(api, isSlow);
    await rows(setting);
    const failing = failure(rows(THREE));
    await until(() => held.length > 0);
    await interrupt(db, client.processID);
    const { code, message } = await failing;
    expect([code, message]).toEqual(["40003", expect.stringContaining(words)]);
    expect(message).toMatch(
      `The outcome is unknown for row 2. 1 row of stripe.customers was written, which no rollback undoes: ${idOf(api, "Ada")}.`,
    );
    open();
    await expect.poll(() => names(db)).toEqual(["0", "Ada", "slow"]);
    await (await db.connect(url)).query("delete from stripe.customers where name = '0'");
    expect(writesOf(api).filter((request) => request.startsWith("POST"))).toHaveLength(3);
  },
);

test("a write that is still waiting for its turn at a timeout is never sent", async () => {
  const account = await stripeAccount({ collections: ["customers"], requestsPerSecond: 50 });
  const { api, db, rows } = await sqlPort([account], { sql: { timeoutMs: 700 } });
  await db.sql("select rowcall.take_request_turn('stripe', 20, 1900)");
  expect(await failure(rows(THREE))).toMatchObject({
    code: "57014",
    message: expect.stringMatching(/Nothing was sent\.$/),
  });
  // Turns come in order, so once a later one has been used, the first has passed.
  await until(() =>
    rows("insert into stripe.customers (name) values ('later')").catch(({ code }) => code === "40003"),
  );
  expect(api.all("customer").map(({ name }) => name)).toEqual(["later"]);
});

test("an error of Postgres's own after a write names that write", async () => {
  const { api, db, rows } = await stripePort({
    schema: "alter table stripe.customers add check (name <> 'banned')",
  });
  expect(
    await failure(rows("insert into stripe.customers (name) values ('Ada') returning 1 / balance")),
  ).toMatchObject({
    code: "58030",
    detail: "The SQLSTATE of the cause is 22012.",
    message: `division by zero. 1 row of stripe.customers was written, which no rollback undoes: ${idOf(api, "Ada")}.`,
  });
  expect((await failure(rows("select 1 / 0"))).message).toBe("division by zero");

  const error = await failure(rows("insert into stripe.customers (name) values ('banned')"));
  expect(error).toMatchObject({
    code: "58030",
    message: expect.stringContaining(idOf(api, "banned")),
    detail: expect.stringContaining("customers_name_check"),
  });
  expect(await names(db)).toEqual(["Ada"]);
});

test("while statements wait on the provider, the sync and other clients go on", async () => {
  const {
    api,
    db,
    url,
    rows,
    worker,
    made: [ada, bo],
  } = await stripePort({ before: customersNamed("Ada", "Bo") });
  const { held, open } = holding(api, isSlow);
  // They are more than the worker has connections.
  const clients = await Promise.all(range(25).map(() => db.connect(url)));
  const writes = clients.map((client) =>
    client.query(`begin; update stripe.customers set name = 'slow' where id = '${ada}'`),
  );
  await until(() => held.length === 25);

  api.update(ada, { phone: "1" });
  await db.sql(
    "update rowcall.pass set due_at = now() where kind = 'feed'; select rowcall.queue_passes('stripe', null, null)",
  );
  await worker.idle();
  expect(await rows("select phone from stripe.customers where id = $1", [ada])).toEqual([{ phone: "1" }]);
  expect(
    await rows("update stripe.customers set phone = '2' where id = any ($1) returning phone", [[ada, bo]]),
  ).toHaveLength(2);
  open();
  await Promise.all(writes);
  // Their transactions are still open.
  await rows("update stripe.customers set phone = '3'");
  expect(await db.column("select phone from stripe.customers")).toEqual(["3", "3"]);
});

test("locks that would keep the answer from being stored are found before anything is sent", async () => {
  const {
    api,
    rows,
    made: [ada],
  } = await stripePort({
    before: customersNamed("Ada", "Bo"),
    schema:
      "create table orders (customer text, account text, foreign key (customer, account) references stripe.customers)",
  });
  const rename = (id) => rows("update stripe.customers set name = name || '!' where id = $1", [id]);
  for (const lock of ["select from stripe.customers for update", "lock stripe.customers in share mode"]) {
    await rows(`begin; ${lock}`);
    expect(await failure(rename(ada))).toMatchObject({ code: "55P03" });
    await rows("rollback");
  }
  expect(writesOf(api)).toEqual([]);

  await rows("begin; insert into orders select id, account_id from stripe.customers");
  await rename(ada);
  await rows("commit");
});

test("a row that a transaction has locked holds up no write to another", async () => {
  const {
    api,
    db,
    url,
    rows,
    made: [ada, bo],
  } = await stripePort({
    before: customersNamed("Ada", "Bo"),
    schema: "alter table stripe.customers add note text",
  });
  await rows(`begin; update stripe.customers set name = 'Al', note = 'mine' where id = '${ada}'`);
  api.update(ada, { phone: "1" });
  await db.sql("update rowcall.pass set due_at = now() where kind = 'feed'");
  await waiting(db, "transactionid");
  await (await db.connect(url)).query("insert into stripe.customers (name) values ('Di')");
  await rows("update stripe.customers set name = 'Cy' where id = $1", [bo]);
  await rows("commit");
  await expect
    .poll(() => db.column("select concat(name, phone, note) from stripe.customers order by 1"))
    .toEqual(["Al1mine", "Cy", "Di"]);
});

test("a migration that waits for a write, which waits for it, goes first", async () => {
  const {
    api,
    db,
    rows,
    made: [ada],
  } = await stripePort({ before: customersNamed("Ada") });
  const { held, open } = holding(api);
  const failing = failure(rows("update stripe.customers set name = 'Cy'"));
  await until(() => held.length > 0);
  await db.sql("alter table stripe.customers add note text");
  expect(await failing).toMatchObject({
    code: "40003",
    message: expect.stringMatching(`as a migration does.*${ada}`),
  });
  open();
  await expect.poll(() => names(db)).toEqual(["Cy"]);
});

test("a worker that stops waits for the request that is out, and tells its client", async () => {
  const { api, db, worker, rows } = await stripePort();
  const { held, open } = holding(api, isSlow);
  const failing = failure(rows(THREE));
  await until(() => held.length > 0);
  const stopping = worker.stop();
  open();
  expect(await failing).toMatchObject({
    code: "58030",
    message: expect.stringContaining("2 rows of stripe.customers were written"),
  });
  await stopping;
  expect(await names(db)).toEqual(["Ada", "slow"]);
});

test("a client that leaves has no more of its rows sent, and its session ends", async () => {
  const { api, db, client, url } = await stripePort();
  const { held, open } = holding(api, isSlow);
  client.query(THREE).catch(() => {});
  await until(() => held.length > 0);
  client.connection.stream.destroy();
  await expect
    .poll(() => db.sql("select from pg_stat_activity where pid = $1", [client.processID]))
    .toEqual([]);
  open();
  await expect.poll(() => names(db)).toEqual(["Ada", "slow"]);
  expect(db.logged(/left in the middle of a write.*row 2.*cus_/)).toHaveLength(1);
  await (await db.connect(url)).query("insert into stripe.customers (name) values ('Di')");
  expect(writesOf(api)).toHaveLength(3);
});

test("if the port cannot reply, its client is cut off with the truth", async () => {
  const { api, db, rows } = await stripePort();
  const { opened, open } = gate();
  api.intercept = (_, proceed) => opened.then(proceed);
  const failing = failure(rows("insert into stripe.customers (name) values ('Ada')"));
  await until(() => writesOf(api).length > 0);
  await db.admin(`create function public.no() returns trigger language plpgsql as 'begin raise disk_full; end';
    create trigger no before update on rowcall_sql.request execute function public.no()`);
  open();
  expect(await failing).toMatchObject({
    severity: "FATAL",
    message: expect.stringContaining(idOf(api, "Ada")),
  });
});

test("an error later in a batch, or at its commit, names what the batch wrote", async () => {
  const { api, rows } = await stripePort({
    schema:
      "create table users (id int primary key); create table links (customer text, id int references users deferrable initially deferred)",
  });
  const earlier = (name) =>
    `Earlier in this batch, 1 row of stripe.customers was written, which no rollback undoes: ${idOf(api, name)}.`;
  const link =
    "with made as (insert into stripe.customers (name) values ($1) returning id) insert into links select id, 9 from made";
  const deferred = await failure(rows(link, ["Ada"]));
  expect([deferred.code, deferred.message]).toEqual(["23503", expect.stringContaining(earlier("Ada"))]);
  const refused = await failure(
    rows(
      "insert into stripe.customers (name) values ('Bo'); select; insert into stripe.customers (email) values ('bad')",
    ),
  );
  expect([refused.code, refused.message]).toEqual([
    "23514",
    expect.stringContaining(`This statement wrote nothing. ${earlier("Bo")}`),
  ]);
  await rows("insert into stripe.customers default values");
  expect((await failure(rows("select 1 / 0"))).message).toBe("division by zero");
});

test("a row that others keep locking in turn is stored all the same", async () => {
  const {
    api,
    db,
    source,
    made: [id],
  } = await stripePort({
    before: customersNamed("Ada"),
    schema: "alter table stripe.customers add hits int default 0",
  });
  let isDone = false;
  const busy = range(6).map(async () => {
    const client = await db.connect();
    while (!isDone) await client.query("update stripe.customers set hits = hits + 1; select pg_sleep(0.05)");
  });
  await waiting(db, "tuple");
  await mutate(source, db.config).update("customers", { id, name: "Bo" });
  isDone = true;
  await Promise.all(busy);
  expect([api.get(id).name, await names(db)]).toEqual(["Bo", ["Bo"]]);
});
