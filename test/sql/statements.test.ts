// The forms that a write can take.
import { expect, test } from "vitest";
import { range, withUrl } from "../support/database.ts";
import { writesOf } from "../support/sources.ts";
import { customersNamed, failure, stripePort } from "../support/sql-port.ts";

const namesAt = (api) =>
  api
    .all("customer")
    .map(({ name }) => name)
    .sort();

test("an insert, an update and a delete reach the provider, the table and the handlers", async () => {
  const { api, client, db, worker, events } = await stripePort();
  const made = await client.query(
    "insert into stripe.customers (email, name) values ($1, upper($2)) returning id, created, data",
    ["a@example.com", "ada"],
  );
  const [{ id }] = made.rows;
  expect(made).toMatchObject({
    command: "INSERT",
    rowCount: 1,
    rows: [{ created: String(api.get(id).created), data: api.get(id) }],
  });
  expect(api.get(id)).toMatchObject({ email: "a@example.com", name: "ADA" });

  const changed = await client.query(
    "update stripe.customers set name = name || '!', balance = balance - 5, email = null where id = $1",
    [id],
  );
  expect(changed).toMatchObject({ command: "UPDATE", rowCount: 1, fields: [] });
  expect(api.get(id)).toMatchObject({ name: "ADA!", balance: -5, email: null });

  const gone = await client.query("delete from stripe.customers returning id, deleted");
  expect(gone).toMatchObject({ command: "DELETE", rowCount: 1, rows: [{ id, deleted: true }] });
  expect(api.all("customer")).toEqual([]);
  expect(await db.column("select deleted from stripe.customers")).toEqual([true]);
  await worker.idle();
  expect(events.map(({ op, row, origin }) => [op, row.name, row.deleted, origin])).toEqual([
    ["insert", "ADA", false, "rowcall:mutation"],
    ["update", "ADA!", false, "rowcall:mutation"],
    ["update", "ADA!", true, "rowcall:mutation"],
  ]);

  for (const text of ["update stripe.customers set name = 'x'", "delete from stripe.customers"])
    expect((await client.query(text)).rowCount).toBe(0);
  expect(writesOf(api)).toHaveLength(3);
});

test("a write stays when its transaction is rolled back, and is seen within it", async () => {
  const { api, rows, db } = await stripePort({ schema: "create table orders (customer text)" });
  await rows("begin");
  const [{ id }] = await rows(
    "insert into stripe.customers (name, data, deleted) values ('Ada', '{}', false) returning id",
  );
  await rows("insert into orders select id from stripe.customers");
  await rows("update stripe.customers set name = 'Bo' where id in (select customer from orders)");
  await rows("rollback");
  expect(await db.sql("select id, name from stripe.customers")).toEqual([{ id, name: "Bo" }]);
  expect(namesAt(api)).toEqual(["Bo"]);
  expect(await db.sql("select from orders")).toEqual([]);
});

test("any way of naming the table reaches the provider, and a table of the same name does not", async () => {
  const { api, db, rows, made } = await stripePort({
    before: customersNamed("0"),
    schema: "create table public.customers (name text); insert into public.customers values ('0')",
  });
  const ways = [
    'update "stripe"."customers" set "name" = $',
    "UPDATE Stripe . /* é */ CUSTOMERS -- c\n SET NAME=$",
    `update ${db.name}.stripe.customers set name = $ where ${db.name}.stripe.customers.id <> '' returning ${db.name}.stripe.customers.name`,
    'update only (stripe.U&"c\\0075stomers") as "where" set (name) = row($) returning "where".*',
    `update stripe.U&"c!0075stomers" uescape '!' * c set U&"n!0061me" uescape '!' = $`,
    "set search_path = nowhere, stripe, public; update customers set name = $",
    "update customers set name = $ returning customers",
    "with customers as (select 1) update customers set name = $",
    "prepare p as update customers set name = $; execute p",
  ];
  for (const [at, way] of ways.entries()) {
    await rows(way.replace("$", `'${at + 1}'`));
    expect([way, api.get(made[0]).name]).toEqual([way, String(at + 1)]);
  }
  await rows("update customers set name = $1", ["bound"]);
  expect(namesAt(api)).toEqual(["bound"]);
  expect(await db.column("select name from public.customers")).toEqual(["0"]);

  await rows("set search_path = public, stripe; update customers set name = 'own'");
  await rows("update customers set name = name || $1", ["!"]);
  await rows("set search_path = stripe; create temp table customers (name text)");
  await rows("insert into customers values ('temporary')");
  expect(await db.column("select name from public.customers")).toEqual(["own!"]);
  expect(await failure(rows("execute p"))).toMatchObject({
    code: "0A000",
    message: expect.stringContaining("now means another table"),
  });
  expect(namesAt(api)).toEqual(["bound"]);
});

test("a write may come from a query, a join or a WITH list, and return any of their columns", async () => {
  const { api, client, rows } = await stripePort({
    schema: `create table users (n int, mail text, stripe_id text);
      insert into users values (1, 'a@example.com'), (2, 'b@example.com'), (3, 'c@example.com')`,
  });
  const linked = await client.query(`with wanted as (select * from users order by n), made (id, email) as (
      insert into stripe.customers as c (email, metadata) select mail, '{"from": "users"}' from wanted returning c.id, email)
    update users set stripe_id = id from made where mail = email`);
  expect(linked).toMatchObject({ command: "UPDATE", rowCount: 3 });
  expect(api.all("customer").map(({ metadata }) => metadata)).toEqual(
    range(3).map(() => ({ from: "users" })),
  );

  // The join gives each row twice.
  expect(
    await rows(`update stripe.customers set (name, phone) = (select 'No. ' || u.n, null), description = case when mail is distinct from email then 'x' end
      from public.users u join (values (1), (1), (2), (2)) v(n) using (n), generate_series(7, 7)
      where u.stripe_id = stripe.customers.id returning name, u.n + v.n + generate_series as sum, mail`),
  ).toEqual([
    { name: "No. 1", sum: 9, mail: "a@example.com" },
    { name: "No. 2", sum: 11, mail: "b@example.com" },
  ]);
  const star = await client.query(
    "delete from stripe.customers using public.users where id = stripe_id and n = 3 returning *, public.users.n as again",
  );
  const all = (await client.query("select * from stripe.customers, users")).fields;
  expect(star.fields.map(({ name, dataTypeID }) => [name, dataTypeID])).toEqual([
    ...all.map(({ name, dataTypeID }) => [name, dataTypeID]),
    ["again", 23],
  ]);
  expect(star.rows).toMatchObject([{ email: "c@example.com", deleted: true, again: 3 }]);

  // An entry that nothing reads runs all the same.
  await rows(`with gone as (with one as (select 'No. 1' as name) delete from stripe.customers where name = (table one)),
    made as (insert into stripe.customers default values) select 1 limit 0`);
  expect(namesAt(api)).toEqual(["No. 2", null]);
  expect(writesOf(api)).toHaveLength(8);
});

test("a prepared statement can be used again, and after the table has gained a column", async () => {
  const { api, client, db } = await stripePort();
  const insert = (name) =>
    client.query({
      name: "make",
      text: "insert into stripe.customers (name) values ($1) returning name",
      values: [name],
    });
  for (const name of range(7).map(String)) expect((await insert(name)).rows).toEqual([{ name }]);
  await db.sql("alter table stripe.customers add mine int, drop phone, add phone text, alter name type text");
  await insert("8");
  await client.query(
    "prepare gone(text) as delete from stripe.customers where name = $1; execute gone('1'); execute gone('2')",
  );
  expect(namesAt(api)).toEqual(["3", "4", "5", "6", "7", "8"]);
  await client.query("explain delete from stripe.customers");
  await client.query("explain analyze delete from stripe.customers where name < '8'");
  expect(namesAt(api)).toEqual(["8"]);
});

test("only what changes is sent, and an object can be changed by key", async () => {
  const {
    api,
    client,
    rows,
    made: [id],
  } = await stripePort({
    before: (api) => [api.add("customer", { name: "Ada", metadata: { a: "1", b: "2" } }).id],
  });
  const sent = [];
  api.intercept = ({ method, params }, proceed) => {
    if (method === "POST") sent.push(Object.fromEntries(params));
    return proceed();
  };
  const same = await client.query(
    "update stripe.customers set name = 'Ada', created = created, id = id, data = data, deleted = false returning id",
  );
  expect(same).toMatchObject({ rowCount: 1, rows: [{ id }] });
  await rows(`update stripe.customers set name = 'Ada', metadata = metadata - 'a' || '{"c": "3"}'`);
  await rows(`update stripe.customers set metadata['b'] = '"two"', metadata['d'] = '4'`);
  expect(sent).toEqual([
    { "metadata[a]": "", "metadata[c]": "3" },
    { "metadata[b]": "two", "metadata[d]": "4" },
  ]);
});

test("a key that is added while a statement runs is not taken for one that it removed", async () => {
  const {
    api,
    db,
    url,
    rows,
    made: [id],
  } = await stripePort({ before: customersNamed("Ada") });
  const [holder, other] = [await db.connect(), await db.connect(url)];
  await holder.query("select pg_advisory_lock(1)");
  const slow = rows(
    `update stripe.customers set metadata = metadata || '{"slow": "1"}' where pg_advisory_lock(1) is not null`,
  );
  await expect
    .poll(() =>
      db.value(
        "select count(*)::int from pg_locks where locktype = 'advisory' and objid = 1 and not granted",
      ),
    )
    .toBe(1);
  await other.query(`update stripe.customers set metadata['quick'] = '"1"'`);
  await holder.query("select pg_advisory_unlock(1)");
  await slow;
  expect(api.get(id).metadata).toEqual({ slow: "1", quick: "1" });
});

test("the user's own columns are set alone with no call, or beside the provider's after it", async () => {
  const { api, db, rows } = await stripePort({
    schema: `create type public.tier as enum ('free', 'paid');
      alter table stripe.customers add user_id int unique, add tier public.tier default 'free', add tags text[]`,
  });
  expect(
    await rows(
      "insert into stripe.customers (name, user_id, tags) values ('Ada', 1, $1) returning user_id, tier, tags",
      [["a", "b"]],
    ),
  ).toEqual([{ user_id: 1, tier: "free", tags: ["a", "b"] }]);
  await rows("update stripe.customers set tier = 'paid'");
  expect(writesOf(api)).toHaveLength(1);
  await rows("update stripe.customers set name = 'Bo', tags = null");
  expect(await db.sql("select name, tier, tags from stripe.customers")).toEqual([
    { name: "Bo", tier: "paid", tags: null },
  ]);

  expect(await failure(rows("update stripe.customers set name = 'Cy', tier = 'gold'"))).toMatchObject({
    code: "22P02",
  });
  expect(
    await failure(rows("insert into stripe.customers (name, user_id) values ('Cy', 2), ('Di', 1)")),
  ).toMatchObject({ code: "23505" });
  expect(
    await rows(
      "insert into stripe.customers (name, user_id) values ('Cy', 2), ('Di', 1), ('Ed', 2) on conflict do nothing returning name",
    ),
  ).toEqual([{ name: "Cy" }]);
  expect(
    await rows(
      "insert into stripe.customers (name) values ('Cy'), ('Fay') on conflict (name) do nothing returning name",
    ),
  ).toEqual([{ name: "Fay" }]);
  expect(namesAt(api)).toEqual(["Bo", "Cy", "Fay"]);
  await db.sql("alter table stripe.customers drop tier; drop type tier; drop table stripe.customers");
});

test("an id can be chosen where the provider lets it be, and only once", async () => {
  const { api, client, rows } = await stripePort({ collections: ["customers", "products", "prices"] });
  const insert = "insert into stripe.products (id, name) values ('hat', 'Hat')";
  await rows(insert);
  expect(await failure(rows(insert))).toMatchObject({ code: "23505" });
  expect((await client.query(`${insert} on conflict (id, account_id) do nothing`)).rowCount).toBe(0);
  const amount = "12345678.123456789012";
  expect(
    await rows(
      "insert into stripe.prices (product, currency, unit_amount_decimal) values ('hat', 'eur', $1) returning unit_amount_decimal",
      [amount],
    ),
  ).toEqual([{ unit_amount_decimal: amount }]);
  expect(writesOf(api)).toEqual(["POST /v1/products", "POST /v1/prices"]);
});

test("what cannot be written is refused before anything is sent, and fails its transaction", async () => {
  const { api, db, rows } = await stripePort({
    collections: ["customers", "prices", "reviews"],
    before: customersNamed(...range(101).map(String)),
    schema: "create view public.people as select * from stripe.customers",
  });
  const before = await db.sql("select * from stripe.customers order by id");
  const C = "stripe.customers";
  for (const [text, code, words, values] of [
    [
      `insert into ${C} (name, created) values ('a', null), ('b', 1)`,
      "428C9",
      '"created" of stripe.customers is read-only',
    ],
    [`insert into ${C} (id) values ('cus_mine')`, "428C9", '"id"'],
    [`update ${C} set name = 'a', livemode = name = '2' where name in ('1', '2')`, "428C9", '"livemode"'],
    [`update ${C} set deleted = true where name = '1'`, "428C9", '"deleted"'],
    [`update ${C} set data = '{}' where name = '1'`, "428C9", '"data"'],
    [`update ${C} set balance = null where name = '1'`, "23502", "cannot be cleared"],
    [`update ${C} set metadata = '[1]' where name = '1'`, "22023", "flat JSON object"],
    [`update ${C} set address['a']['b'] = '1'`, "0A000", "one level"],
    [`insert into ${C} (name, account_id) values ('a', 'acct_other')`, "23503", "no source for the account"],
    [
      `insert into ${C} (name) values ($1) on conflict (id, account_id) do update set name = $2`,
      "0A000",
      "upsert",
      ["a", "b"],
    ],
    [`update ${C} set name = 'a'`, "54000", "at most 100 rows"],
    [`delete from ${C}`, "54000", "at most 100 rows"],
    [`insert into ${C} (name) values ${range(101).map(() => "('a')")}`, "54000", "at most 100 rows"],
    [`insert into ${C} (name) select generate_series(1, 1e9)`, "54000", "at most 100 rows"],
    [`insert into ${C} (balance) select 1 / n from generate_series(-2, 0) n`, "22012", "zero"],
    [
      `set transaction isolation level repeatable read; delete from ${C} where name = '1'`,
      "0A000",
      "read committed",
    ],
    [
      `set transaction isolation level serializable; insert into ${C} default values`,
      "0A000",
      "serializable",
    ],
    [`set local rowcall.direct_writes = on; delete from ${C} where name = '1'`, "0A000", "direct_writes"],
    [`set transaction read only; delete from ${C} where name = '1'`, "25006", "read-only"],
    [`update ${C} set name = 'a' where current of c`, "0A000", "cursor"],
    [`update ${C} set name = 'a' where name = '1' returning old.name`, "0A000", "OLD or NEW"],
    [`insert into ${C} (name) values ('a') on conflict (emial) do nothing`, "42703", "emial"],
    [
      `insert into ${C} (name) values ('a') on conflict on constraint nonesuch do nothing`,
      "42704",
      "nonesuch",
    ],
    [`insert into ${C} (name, data) values ('a', '{}'), ('b', '{"a": 1}') returning 1`, "428C9", '"data"'],
    [`update ${C} set balance = now()`, "42804", 'column "balance" is of type bigint'],
    [`do $$ begin insert into ${C} (name) values ('a'); end $$`, "0A000", "would not reach its provider"],
    ["delete from stripe.prices", "0A000", "It takes insert and update"],
    ["insert into stripe.reviews default values", "0A000", "read-only"],
    [`update ${C} set nme = 'a'`, "42703", 'relation "customers"'],
    [`do $$ begin update ${C} set name = 'a'; end $$`, "0A000", "would not reach its provider"],
    ["delete from public.people", "0A000", "would not reach its provider"],
    [`truncate ${C}`, "0A000", "would not reach its provider"],
    ...(db.version >= 150000
      ? [[`merge into ${C} using (select) s on true when matched then delete`, "0A000", "MERGE"]]
      : []),
  ]) {
    await rows("begin");
    expect([text, await failure(rows(text, values))]).toMatchObject([
      text,
      { code, message: expect.stringContaining(words) },
    ]);
    expect(await failure(rows("select"))).toMatchObject({ code: "25P02" });
    await rows("rollback");
  }
  expect(writesOf(api)).toEqual([]);
  expect(await db.sql("select * from stripe.customers order by id")).toEqual(before);
  expect(await rows(`update ${C} set name = 'a' where name <> '1' returning 1`)).toHaveLength(100);
});

test("an error points at its place in the client's own text", async () => {
  const { rows } = await stripePort();
  for (const text of [
    "select '🎾'; update stripe.customers set name = 'é' where wrong = 1",
    "insert into stripe.customers (name) values ('é') returning id, wrong",
    "delete from stripe.customers where false; select wrong",
  ])
    expect(await failure(rows(text))).toMatchObject({
      code: "42703",
      position: String([...text.split("wrong")[0]].length + 1),
    });
});

test("text that only looks like a write is left as it is", async () => {
  const { api, rows } = await stripePort({ before: customersNamed("Ada") });
  const inner = "delete from stripe.customers";
  const text = `select current_query() as text, '${inner}' as one /* ${inner} */ from stripe.customers`;
  expect(await rows(text)).toEqual([{ text, one: inner }]);
  await rows("set standard_conforming_strings = off");
  expect(await rows(`select 'a\\'; ${inner}; --' as one`)).toEqual([{ one: `a'; ${inner}; --` }]);
  expect(writesOf(api)).toEqual([]);
});

test("what the user's own indexes and columns would refuse is found before anything is sent", async () => {
  const { api, db, rows } = await stripePort({
    schema: `create domain public.word as text not null default 'x'; create domain public.doc as jsonb; create domain public.page as public.doc;
      alter table stripe.customers add word public.word, add page public.page, add n int not null default 1 check (n > 0), add twice int generated always as (n * 2) stored;
      create unique index on stripe.customers (account_id, lower(email)) where not deleted`,
  });
  const C = "stripe.customers";
  expect(
    await rows(
      `insert into ${C} (name, email, page) values ('Ada', 'a@example.com', '{"a": 1}'), ('Bo', null, null) returning word, page`,
    ),
  ).toEqual([
    { word: "x", page: { a: 1 } },
    { word: "x", page: null },
  ]);
  expect(
    await rows(`insert into ${C} (email) values ('A@example.com') on conflict do nothing returning id`),
  ).toEqual([]);
  for (const [text, code] of [
    [`insert into ${C} (email) values ('b@example.com'), ('B@example.com')`, "23505"],
    [`update ${C} set email = 'A@example.com' where name = 'Bo'`, "23505"],
    [`insert into ${C} (name, twice) values ('Cy', 2)`, "428C9"],
    [`update ${C} set name = 'Cy', twice = 2`, "428C9"],
    [`update ${C} set name = 'Cy', n = null`, "23502"],
    [`update ${C} set name = 'Cy', n = 0`, "23514"],
  ])
    expect([text, (await failure(rows(text))).code]).toEqual([text, code]);
  expect(writesOf(api)).toHaveLength(2);

  await rows(`update ${C} set email = 'A@example.com', n = n + 1 where name = 'Ada'`);
  await rows(`delete from ${C} where name = 'Ada'`);
  await rows(`insert into ${C} (email) values ('a@example.com')`);
  expect(await db.column(`select n from ${C} order by n`)).toEqual([1, 1, 2]);
});

test("a session that has turned triggers off is refused", async () => {
  const { db, url } = await stripePort();
  const client = await db.connect(withUrl(db.adminUrl, { port: new URL(url).port }));
  await client.query("set session_replication_role = replica");
  expect(await failure(client.query("insert into stripe.customers default values"))).toMatchObject({
    code: "0A000",
  });
});
