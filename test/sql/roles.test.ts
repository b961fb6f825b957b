// Who can cause a call to a provider.
import { createHash } from "node:crypto";
import { expect, test } from "vitest";
import { doctor, install } from "../../src/index.ts";
import { withUrl } from "../support/database.ts";
import { writesOf } from "../support/sources.ts";
import { customersNamed, failure, stripePort } from "../support/sql-port.ts";

const USAGE = "grant usage on schema stripe to ROLE";
const codeOf = async (client, text) => [text, (await failure(client.query(text))).code];
const WRITES = [
  "insert into stripe.customers (name) values ('Eve')",
  "update stripe.customers set name = 'Eve'",
  "delete from stripe.customers",
];

test("a role can write only what it is granted on the table, as of that moment", async () => {
  const {
    api,
    db,
    role,
    made: [id],
  } = await stripePort({ before: customersNamed("Ada") });
  for (const grants of [
    [],
    [USAGE],
    [USAGE, "grant select on stripe.customers to ROLE"],
    ["grant pg_read_all_data to ROLE"],
    ["grant all on stripe.customers to ROLE"],
  ]) {
    const { client } = await role(...grants);
    for (const text of WRITES) expect(await codeOf(client, text)).toEqual([text, "42501"]);
  }

  const { client, name } = await role(
    USAGE,
    "grant select (id, account_id, deleted, name), insert (name), update (name) on stripe.customers to ROLE",
  );
  for (const text of [
    "insert into stripe.customers (name, email) values ('Eve', 'e@example.com')",
    "insert into stripe.customers (name) values ('Eve') returning email",
    "insert into stripe.customers (name) values ('Eve') returning *",
    "update stripe.customers set name = 'Eve', balance = -100",
    "update stripe.customers set name = email",
    "update stripe.customers set name = 'Eve' where email is null",
    "update stripe.customers c set name = 'Eve' returning to_jsonb(c)",
    "delete from stripe.customers",
  ])
    expect(await codeOf(client, text)).toEqual([text, "42501"]);
  expect(writesOf(api)).toEqual([]);

  const rename = {
    name: "rename",
    text: "update stripe.customers set name = name || '!' returning id, name",
  };
  expect((await client.query(rename)).rows).toEqual([{ id, name: "Ada!" }]);
  await db.sql(`revoke update on stripe.customers from ${name}`);
  expect(await failure(client.query(rename))).toMatchObject({ code: "42501" });

  const blind = await role(USAGE, "grant insert on stripe.customers to ROLE");
  expect((await blind.client.query(WRITES[0])).rowCount).toBe(1);
  expect(writesOf(api)).toHaveLength(2);
});

test("SET ROLE counts, and row-level security refuses the roles that it applies to", async () => {
  const { api, db, role, rows } = await stripePort({ before: customersNamed("Ada") });
  const { name, client } = await role(
    USAGE,
    "grant select on stripe.customers to ROLE",
    `grant ROLE to ${db.name}`,
  );
  await rows(`set role ${name}`);
  expect(await failure(rows(WRITES[1]))).toMatchObject({ code: "42501" });
  await rows(`reset role; grant all on stripe.customers to ${name}; alter table stripe.customers enable row level security;
    create policy reads on stripe.customers for select using (true)`);
  for (const text of WRITES)
    expect(await failure(client.query(text))).toMatchObject({
      code: "42501",
      message: expect.stringContaining("row-level security"),
    });
  expect(writesOf(api)).toEqual([]);
  await rows(WRITES[1]);
  expect(writesOf(api)).toHaveLength(1);
});

test("a role with no grant causes no call by raising the port's notices or by using its objects", async () => {
  const {
    api,
    db,
    role,
    rows,
    made: [id],
  } = await stripePort({ before: customersNamed("Ada") });
  const { client } = await role("grant pg_read_all_data to ROLE");
  const account = await db.value("select account_id from stripe.customers");
  const asked = [{ id, account, values: {} }];
  const text = JSON.stringify({ table: "stripe.customers", op: "delete", rows: asked });
  const digest = createHash("sha256").update(text).digest("hex");
  await client.query(`do $$ begin
    raise info using errcode = 'RCASK', message = '${btoa(text)}';
    while not exists (select from rowcall_sql.request where digest = '${digest}') loop perform pg_sleep(0.005); end loop;
    raise info using errcode = 'RCSGN', message = '${digest}';
    while (select reply is null from rowcall_sql.request where digest = '${digest}') loop perform pg_sleep(0.005); end loop;
  end $$`);

  for (const attempt of [
    "select from rowcall_sql.request for key share",
    "update rowcall_sql.request set reply = null",
    ...["delete", "select", "update"].map(
      (op) => `insert into rowcall_sql.send values ('stripe.customers', '${op}', '${JSON.stringify(asked)}')`,
    ),
    `insert into rowcall_sql.send values (null, 'delete', '${JSON.stringify(asked)}')`,
    `select rowcall_sql.write(null::stripe.customers, 'stripe.customers', '{"op": "delete"}', array['${JSON.stringify(asked[0])}'::jsonb])`,
    `create temp view mine as table rowcall_sql.send;
      create trigger t instead of insert on mine for each row execute function rowcall_sql.send()`,
    `create function pg_temp.f() returns trigger language plpgsql as 'begin return new; end';
      create trigger "1 z" instead of insert on rowcall_sql.send for each row execute function pg_temp.f()`,
  ])
    expect(await codeOf(client, attempt)).toEqual([attempt, "42501"]);
  expect(
    await failure(
      client.query(
        `create temp table customers (id text); commit; insert into rowcall_sql.send values ('customers', 'delete', '${JSON.stringify(asked)}')`,
      ),
    ),
  ).toMatchObject({
    message: expect.stringContaining("does not sync"),
  });
  await rows("insert into stripe.customers default values");
  expect(writesOf(api)).toEqual(["POST /v1/customers"]);
});

test("default privileges give no one a hold on the port's objects, and an install takes back what has been given", async () => {
  const { db, config, worker, role, rows } = await stripePort();
  const { name } = await role();
  await db.sql(
    `alter default privileges grant all on tables to ${name}; alter default privileges grant all on functions to ${name}`,
  );
  const held = `select count(*)::int from pg_class where relnamespace = 'rowcall_sql'::regnamespace
    and (has_table_privilege('${name}', oid, 'trigger') or relkind = 'r' and has_any_column_privilege('${name}', oid, 'update'))`;
  await rows(WRITES[0]);
  expect(await db.value(held)).toBe(0);
  await worker.stop();

  for (const change of [
    "drop schema rowcall_sql cascade",
    `grant update (reply) on rowcall_sql.request to ${name}; revoke usage on schema rowcall_sql from public`,
  ]) {
    await db.sql(change);
    await expect(db.start([], { ...config, install: false })).rejects.toMatchObject({
      code: "not_installed",
    });
    await (await db.start([], config)).stop();
    expect(await db.value(held)).toBe(0);
    expect(await db.value(`select has_schema_privilege('${name}', 'rowcall_sql', 'usage')`)).toBe(true);
  }
});

test("a direct connection cannot send, and the port serves no other database", async () => {
  const { api, db, url } = await stripePort();
  expect(
    await failure(
      db.sql(`insert into rowcall_sql.send values ('stripe.customers', 'insert', '[{"values": {}}]')`),
    ),
  ).toMatchObject({ code: "0A000" });
  expect(await failure(db.connect(withUrl(url, { pathname: "postgres" })))).toMatchObject({ code: "3D000" });
  expect(await failure(db.connect(withUrl(url, { password: "wrong" })))).toMatchObject({ code: "28P01" });
  expect(writesOf(api)).toEqual([]);
});

test("while a role could forge a write, none is sent, and doctor says why", async () => {
  const { api, db, config, role, rows } = await stripePort();
  for (const grant of [
    "update (reply) on rowcall_sql.request",
    "all on all tables in schema rowcall_sql",
    "trigger on rowcall_sql.send",
  ]) {
    await role(`grant ${grant} to ROLE`);
    expect(await failure(rows(WRITES[0]))).toMatchObject({
      code: "42501",
      message: expect.stringContaining("rowcall install"),
    });
    expect(await doctor(config)).toMatchObject([{ code: "install_needed" }]);
    await install(config);
  }
  expect(writesOf(api)).toEqual([]);
  await rows(WRITES[0]);

  const { client } = await role();
  const views = await db.column(
    "select oid::regclass::text from pg_class where relnamespace = 'rowcall_sql'::regnamespace and relkind = 'v' and relname <> 'delete_tally'",
  );
  expect(views).toHaveLength(4);
  for (const view of views)
    expect(await codeOf(client, `select; lock ${view}`)).toEqual([expect.anything(), "42501"]);
});
