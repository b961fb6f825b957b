import { expect, test } from "vitest";
import { database, range } from "../support/database.ts";
import { githubAccount, REPO, salesforceOrg } from "../support/polled.ts";
import { stripeAccount, twilioAccount, writesOf } from "../support/sources.ts";
import { failure, sqlPort } from "../support/sql-port.ts";

test("Twilio sends, redacts and deletes a message", async () => {
  const { api, rows } = await sqlPort([await twilioAccount()]);
  const send = (to) =>
    rows(
      `insert into twilio.message ("from", "to", body) values ('+15550000001', $1, 'Hi 🎾') returning id`,
      [to],
    );
  const [{ id }] = await send("+15550000002");
  expect(api.sent).toMatchObject([{ sid: id, body: "Hi 🎾" }]);
  expect(await failure(send("nobody"))).toMatchObject({
    code: "23514",
    message: expect.stringContaining("Invalid 'To'"),
  });
  await api.update(id, { status: "delivered" });
  expect(
    await rows(
      "update twilio.message m set body = '' from (values ('+15550000001')) v(n) where m.from = n returning m.from, body",
    ),
  ).toEqual([{ from: "+15550000001", body: "" }]);
  await rows("delete from twilio.message");
  expect(api.get(id)).toBeUndefined();
});

test("GitHub opens and changes an issue, and deletes none", async () => {
  const { api, rows } = await sqlPort([await githubAccount()]);
  expect(
    await rows(
      `insert into github.issue (repository, title, labels) values ($1, 'Bug', '["a"]') returning number, state`,
      [REPO],
    ),
  ).toEqual([{ number: 1, state: "open" }]);
  await rows(
    `update github.issue set state = 'closed', state_reason = 'not_planned', labels = labels || '["b"]' where number = 1`,
  );
  expect(api.issues(REPO)).toMatchObject([
    { state: "closed", state_reason: "not_planned", labels: [{ name: "a" }, { name: "b" }] },
  ]);
  expect(await failure(rows("delete from github.issue"))).toMatchObject({ code: "0A000" });
  expect(
    await failure(rows("insert into github.issue (repository, title) values ('no/such', 'Bug')")),
  ).toMatchObject({ code: "23514", column: "repository" });
});

test("Salesforce takes 200 rows in one request, and the error of one names all the others", async () => {
  const { api, db, client, rows } = await sqlPort([await salesforceOrg({ objects: ["Contact", "Case"] })]);
  const insert = (count) =>
    client.query(
      "insert into salesforce.contact (last_name, birthdate) select n, date '2000-01-01' + n from generate_series(1, $1) n",
      [count],
    );
  expect(await failure(insert(201))).toMatchObject({ code: "54000" });
  expect((await insert(200)).rowCount).toBe(200);
  expect(writesOf(api)).toHaveLength(1);
  expect(api.records("Contact").find(({ LastName }) => LastName === "31")).toMatchObject({
    Birthdate: "2000-02-01",
  });

  const error = await failure(rows("insert into salesforce.contact (last_name) values ('a'), (null), ('b')"));
  expect(error).toMatchObject({
    code: "23502",
    column: "last_name",
    message: expect.stringContaining("refused row 2"),
  });
  const written = await db.column(
    "select id from salesforce.contact where last_name in ('a', 'b') order by last_name",
  );
  expect(error.message).toContain(
    `2 rows of salesforce.contact were written, which no rollback undoes: ${written.join(", ")}.`,
  );

  // The same moment, in another zone, is no change.
  await rows("set timezone = 'Asia/Tokyo'; set datestyle = 'SQL, DMY'");
  expect(
    await failure(rows("update salesforce.contact set created_date = now() where last_name = 'a'")),
  ).toMatchObject({ code: "428C9" });
  expect(
    await rows(
      "update salesforce.contact set first_name = 'A', created_date = created_date where last_name = 'a' returning name",
    ),
  ).toEqual([{ name: "A a" }]);
  await rows(
    `insert into salesforce."case" (subject) values ('Help'); delete from salesforce.case where subject = 'Help'`,
  );
  expect(await db.sql(`select subject, deleted from salesforce."case"`)).toEqual([
    { subject: "Help", deleted: true },
  ]);
});

test("where accounts share a table, each row goes to its own", async () => {
  const accounts = await Promise.all(
    range(2).map((n) => stripeAccount({ name: `s${n}`, accountId: `a${n}`, collections: ["products"] })),
  );
  const { rows } = await sqlPort(accounts);
  expect(await failure(rows("insert into stripe.products (name) values ('Hat')"))).toMatchObject({
    code: "23502",
    hint: "The accounts are a1, a2.",
  });
  expect(
    await rows(
      "insert into stripe.products (id, account_id, name) values ('hat', 'a2', 'Two'), ('hat', 'a1', 'One'), ('cap', 'a2', 'Cap') returning name",
    ),
  ).toEqual([{ name: "Two" }, { name: "One" }, { name: "Cap" }]);
  await rows(
    "update stripe.products set name = name || '!' where id = 'hat'; delete from stripe.products where (id, account_id) = ('hat', 'a1')",
  );
  expect(
    accounts.map(({ api }) =>
      api
        .all("product")
        .map(({ name }) => name)
        .sort(),
    ),
  ).toEqual([[], ["Cap", "Two!"]]);
  await failure(
    rows(
      "insert into stripe.products (account_id, name) values ('a1', 'First'), ('a2', null), ('a1', 'Last')",
    ),
  );
  expect(accounts[0].api.all("product")).toMatchObject([{ name: "First" }]);
});

test("a character that the database cannot hold goes back to the provider as it came", async ({ skip }) => {
  skip((await database("")).version < 150000, "A database can have an ICU locale from Postgres 15.");
  const account = await stripeAccount({ collections: ["customers"] });
  const { id } = account.api.add("customer", { name: "Zoë 🎾" });
  const { api, rows } = await sqlPort([account], { awkward: true, encoding: "LATIN1" });
  await rows("begin isolation level read committed; update stripe.customers set name = name || ' é'; commit");
  expect(api.get(id).name).toBe("Zoë 🎾 é");
});
