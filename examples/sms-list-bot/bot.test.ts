import { fileURLToPath } from "node:url";
import { pino } from "pino";
import { startTestApp } from "rowcall/testing";
import { afterAll, beforeEach, expect, test } from "vitest";
import { pretendTwilio } from "./stand-in.ts";

const ME = "+15005550001";
const twilio = await pretendTwilio();
const logs = [];
const app = await startTestApp({
  ...(await import("./rowcall.config.ts")).default,
  handlers: fileURLToPath(new URL("handlers", import.meta.url)),
  schema: new URL("schema.sql", import.meta.url),
  logger: pino({}, { write: (line) => logs.push(JSON.parse(line)) }),
  allowFailures: true,
});
afterAll(() => Promise.all([app.close(), twilio.close()]));

let shown = 0;
const receive = (body, more) => twilio.receive({ from: ME, to: "+15005550006", body, ...more });
function replies() {
  const fresh = twilio.sent.slice(shown);
  shown += fresh.length;
  return fresh.map(({ body }) => body);
}
async function text(...bodies) {
  for (const body of bodies) await receive(body);
  await app.idle();
  return replies();
}
beforeEach(() => app.query("delete from list_item"));

test("a text is added, listed and deleted", async () => {
  expect(await text("clean rackets")).toEqual(["Item added", "Here's the list:\n1. clean rackets"]);
  await text("book a court");
  expect(await text("1")).toEqual(["Here's the list:\n1. clean rackets\n2. book a court"]);
  expect(await text("del 1", "del 2", "ls")).toEqual([
    "Item deleted",
    "Error: No entry for 2",
    "Here's the list:\n1. book a court",
  ]);
  expect(await app.query("select m.body from list_item join twilio.message m on m.id = message_id")).toEqual([
    { body: "book a court" },
  ]);
});

test("texts work as people type them", async () => {
  await text("a", "b", "c", "deliver the nets", "🎾 balls\nand  grips'; drop table list_item; --");
  expect(await text("DEL 2", "del  #2", " Ls ")).toEqual([
    "Item deleted",
    "Item deleted",
    "Here's the list:\n1. a\n2. deliver the nets\n3. 🎾 balls and grips'; drop table list_item; --",
  ]);
  expect(await text("del", "del 0", "del 99999999999999999999")).toEqual([
    expect.stringContaining('like "del 2"'),
    expect.stringContaining('like "del 2"'),
    "Error: No entry for 99999999999999999999",
  ]);
});

test("an empty list, a picture and Twilio's own words are handled", async () => {
  expect(await text("ls")).toEqual([expect.stringContaining("The list is empty")]);
  await receive("", { numMedia: 1 });
  expect(await text("HELP", "stop", "Start")).toEqual([expect.stringContaining("can't add pictures")]);
  expect(await app.query("select from list_item")).toEqual([]);
});

test("a list over 1,600 characters comes in several texts", async () => {
  await text("x".repeat(900), "🎾".repeat(800), "z");
  const texts = await text("ls");
  expect(texts.map((body) => body.length <= 1600 && body.isWellFormed())).toEqual([true, true]);
  expect(texts.join("\n").match(/^\d\. /gm)).toEqual(["1. ", "2. ", "3. "]);
});

test("a retried `del 2` deletes one item, and the texts behind it wait", async () => {
  await text("a", "b", "c");
  await app.query("alter table outbox add constraint broken check (body <> 'Item deleted') not valid");
  expect(await text("del 2", "ls")).toEqual([]);
  await app.query("alter table outbox drop constraint broken");
  await app.fastForward();
  expect(replies()).toEqual(["Item deleted", "Here's the list:\n1. a\n2. c"]);
});

test("texts whose webhooks never came are found by polling, and answered in order", async () => {
  const { onWebhook } = twilio;
  twilio.onWebhook = () => {};
  for (const body of ["first", "second", "del 1"]) await receive(body);
  twilio.onWebhook = onWebhook;
  await app.fastForward();
  expect((await text("ls")).slice(-2)).toEqual(["Item deleted", "Here's the list:\n1. second"]);
});

test("a reply that was not delivered is logged once, without its text or number", async () => {
  await text("ls");
  const { sid } = twilio.sent.at(-1);
  await twilio.update(sid, { status: "undelivered", error_code: 30_003 });
  await app.fastForward();
  expect(logs.filter(({ msg }) => msg === "A reply was not delivered.")).toMatchObject([
    { sid, errorCode: 30_003 },
  ]);
  expect(JSON.stringify(logs)).not.toContain(ME);
});
