import { createEmulator } from "emulate";
import { expect, onTestFinished, test } from "vitest";
import { twilioSend } from "../../handlers/index.ts";
import { freePort } from "../../src/embedded/postgres.ts";
import { listDeadLetters, mutate } from "../../src/index.ts";
import { twilioSource } from "../../src/sources/twilio/index.ts";
import { database, range, recorder, until } from "../support/database.ts";
import { project, withPackages } from "../support/project.ts";
import { twilioAccount, twilioClient } from "../support/sources.ts";

const [ME, YOU, BOT] = ["+15005550001", "+15005550002", "+15005550006"];
const OUTBOX = `create table outbox (id serial primary key, "to" text, body text, sid text unique, send_started_at timestamptz)`;

const queue = (db, body, to = ME) => db.sql(`insert into outbox ("to", body) values ($1, $2)`, [to, body]);
const allSent = (db) => until(() => db.value("select bool_and(sid is not null) from outbox"));
const sender = (client, options) =>
  twilioSend({ name: "h", client, table: "outbox", from: BOT, retry: { backoffMs: 5 }, ...options });
const refusal = (status, code) => ({ status, body: { status, code, message: `about ${ME}` } });

async function sending(options) {
  const [db, { api, client }] = [await database(OUTBOX), await twilioAccount()];
  const worker = await db.start(sender(client, options));
  /** Answers the next sends in these ways, one each. */
  const fail = (...faults) => {
    api.intercept = (request, proceed) =>
      request.method === "POST" && faults.length > 0 ? faults.shift()(proceed) : proceed();
  };
  return { db, api, worker, fail };
}

test("texts go out in order for each recipient, through passing and set-up errors", async () => {
  const { db, api, fail } = await sending();
  fail(
    ...[
      refusal(429, 20_429),
      refusal(400, 21_611),
      refusal(429, 63_038),
      refusal(401, 20_003),
      refusal(400, 21_608),
    ].map((reply) => () => reply),
  );
  await db.sql(
    `insert into outbox ("to", body) select case when n % 2 = 0 then $1 else $2 end, n from generate_series(1, 20) n`,
    [ME, YOU],
  );
  await allSent(db);
  expect(api.sent.filter(({ to }) => to === ME).map(({ body }) => Number(body))).toEqual(
    range(10).map((n) => n * 2),
  );
  expect(api.sent).toHaveLength(20);
  expect(JSON.stringify(db.logs)).not.toContain(ME);
});

test("a text that can never be sent is a dead letter at once, and the next one goes", async () => {
  const { db, api, worker } = await sending();
  api.optedOut.add(YOU);
  for (const [body, to] of [
    ["a", "12"],
    ["b", YOU],
    ["x".repeat(1601), ME],
    ["fine", ME],
  ])
    await queue(db, body, to);
  await worker.idle();
  expect(
    (await listDeadLetters(db.config)).map(({ errors }) => errors.map(({ code }) => code).join()).sort(),
  ).toEqual(["21211", "21610", "21617"]);
  expect(api.sent).toMatchObject([{ body: "fine" }]);
});

test.each([
  ["a reset", "reset"],
  ["a 500", refusal(500, 20_500)],
])("after %s that followed Twilio's taking the text, it is found and not sent again", async (_, reply) => {
  const { db, api, fail } = await sending();
  await queue(db, "same words");
  await allSent(db);
  fail((proceed) => proceed().then(() => reply));
  await queue(db, "same words");
  await allSent(db);
  expect(await db.column("select sid from outbox order by id")).toEqual(api.sent.map(({ sid }) => sid));
  expect(api.sent).toHaveLength(2);
});

test("a text that Twilio lists late is waited for, and one that never arrived is sent again", async () => {
  const { db, api, fail } = await sending({ lookForMs: 60_000 });
  const lookedTwice = (event) =>
    until(() =>
      db.value("select bool_or(attempts[1] >= 2) from rowcall.job where event_ids[1] = $1", [event]),
    );
  fail((proceed) => proceed().then(({ body }) => api.unlisted.add(body.sid) && "reset"));
  await queue(db, "late");
  await lookedTwice(1);
  api.unlisted.clear();
  await allSent(db);

  fail(() => "reset");
  await queue(db, "lost");
  await lookedTwice(2);
  await db.sql("update outbox set send_started_at = send_started_at - interval '61 seconds'");
  await allSent(db);
  expect(api.sent.map(({ body }) => body)).toEqual(["late", "lost"]);
});

/** Twilio as someone else understands it. */
async function emulator(smsUrl) {
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const seed = { twilio: { phone_numbers: [{ phone_number: BOT, sms_url: smsUrl }] } };
  const running = await createEmulator({
    service: "twilio",
    port,
    hostname: "127.0.0.1",
    baseUrl: url,
    seed,
  });
  onTestFinished(() => running.close());
  const account = { accountSid: `AC${"0".repeat(32)}`, authToken: "twilio_test_auth_token", url };
  const client = twilioClient(account);
  const simulate = (what, data) =>
    client.api.request({
      method: "post",
      uri: `/_twilio/simulate/${what}`,
      data,
      headers: { "Content-Type": "application/x-www-form-urlencoded" },
    });
  return { ...account, client, simulate };
}

test.each([
  ["the stand-in", async () => (await twilioAccount()).api],
  ["emulate", emulator],
])("a worker killed just after %s accepted a text does not send it twice", async (_, startApi) => {
  const [db, api] = [await database(OUTBOX), await startApi()];
  const handler = `import twilio from "twilio"; import { twilioSend } from "rowcall/handlers";
    const real = twilio("${api.accountSid}", "${api.authToken}");
    real.api.baseUrl = "${api.url}";
    const create = (text) => real.messages.create(text).then((sent) => process.env.CRASH ? process.kill(process.pid, "SIGKILL") : sent);
    export default twilioSend({ client: { messages: { create, page: (filter) => real.messages.page(filter) } }, table: "outbox", from: "${BOT}" });`;
  const app = project({ "handlers/send.ts": handler }, { DATABASE_URL: db.url });
  withPackages(app);
  const crashing = await app.worker({ CRASH: "1" });
  await queue(db, "once");
  expect(await crashing.exited).toMatchObject({ code: "SIGKILL" });
  expect(await app.run("run --once")).toMatchObject({ code: 0 });
  expect((await twilioClient(api).messages.list()).map(({ sid }) => sid)).toEqual([
    await db.value("select sid from outbox"),
  ]);
});

test("the source takes emulate's signed webhooks and lists, and mutations work on it", async () => {
  const [db, port] = [await database(""), await freePort()];
  const webhookUrl = `http://127.0.0.1:${port}/webhooks/twilio`;
  const { client, authToken, simulate } = await emulator(webhookUrl);
  const { sid: oldSid } = await client.messages.create({ from: BOT, to: ME, body: "old" });
  const source = twilioSource({ client, authToken, collections: ["message", "call"], pollMs: 3_600_000 });
  const { handler, events } = recorder({ table: "twilio.message", order: "table" });
  const worker = await db.start(handler, { sources: [source], webhooks: { port, host: "127.0.0.1" } });
  await worker.idle();

  await simulate("inbound-message", { From: ME, To: BOT, Body: "hello 🎾" });
  await expect.poll(() => events.length).toBe(1);
  const { id } = await mutate(source, db.config).create("message", {
    from: BOT,
    to: ME,
    body: "reply",
    statusCallback: webhookUrl,
  });
  await simulate("message-status", { MessageSid: id, Status: "delivered" });
  await expect
    .poll(() => db.value("select status from twilio.message where id = $1", [id]))
    .toBe("delivered");
  await worker.idle();
  expect(events.map(({ row }) => row.body)).toEqual(["hello 🎾", "reply"]);
  expect(await db.value("select body from twilio.message where id = $1", [oldSid])).toBe("old");
  expect(await db.column("select last_error from rowcall.sync_status")).toEqual([null, null]);
});
