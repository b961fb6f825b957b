// However bytes are cut or spoiled, the wire proxy passes the same messages or closes that one connection.
import fc from "fast-check";
import { expect, test } from "vitest";
import { Framer } from "../../src/servers/sql/wire/framer.ts";
import { int32, message, NOTHING, packet, strings } from "../../src/servers/sql/wire/messages.ts";
import { database, until } from "../support/database.ts";
import { extended, query, rawClient, SYNC, startup, wire } from "../support/wire.ts";

const seed = 20_240_607;
const bytes = (maxLength) => fc.uint8Array({ maxLength, size: "max" }).map(Buffer.from);
const sizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });

function cut(whole, by) {
  const chunks = [];
  for (let at = 0; at < whole.length; at += chunks.at(-1).length)
    chunks.push(whole.subarray(at, at + by[chunks.length % by.length]));
  return chunks;
}

/** A message's type says what becomes of it: it passes, is dropped, is held, is changed or waits. */
const doubled = (whole) => Buffer.concat([whole, whole]);
const FATES = { p: (whole) => whole, d: () => NOTHING, h: (whole) => whole, c: doubled, w: doubled };
const messages = fc.array(
  fc.tuple(fc.constantFrom(...Object.keys(FATES)), bytes(60)).map(([type, body]) => message(type, body)),
);
const outcome = (all) => Buffer.concat(all.map((whole) => FATES[String.fromCharCode(whole[0])](whole)));

function framing() {
  const writes = [];
  let awaited = NOTHING;
  const reader = {
    begin: (type) => ({ p: "pass", d: "drop" })[type] ?? "hold",
    whole(type, whole) {
      awaited = FATES[type](whole);
      return type === "w" ? "wait" : awaited;
    },
  };
  const framer = new Framer(reader, (written) => writes.push(written));
  const catchUp = () => {
    while (framer.isWaiting) framer.resume(awaited);
  };
  return { framer, writes, catchUp };
}

test("any chunking gives the same bytes", () => {
  const property = fc.property(messages, sizes, fc.boolean(), (all, by, isPrompt) => {
    const { framer, writes, catchUp } = framing();
    for (const chunk of cut(Buffer.concat(all), by)) {
      framer.push(chunk);
      if (isPrompt) catchUp();
    }
    catchUp();
    expect([Buffer.concat(writes).toString("hex"), framer.isEmpty]).toEqual([
      outcome(all).toString("hex"),
      true,
    ]);
  });
  fc.assert(property, { seed, numRuns: 500 });
});

test("a stop is reported once, and only between messages", () => {
  const property = fc.property(messages, sizes, fc.nat(10), (all, by, when) => {
    const { framer, writes } = framing();
    const chunks = cut(Buffer.concat(all), by);
    const stops = [];
    for (const chunk of chunks.slice(0, when)) framer.push(chunk);
    framer.stop(() => stops.push(Buffer.concat(writes).toString("hex")));
    for (const chunk of chunks.slice(when)) framer.push(chunk);
    expect(stops).toHaveLength(1);
    expect([...all, NOTHING].map((_, count) => outcome(all.slice(0, count)).toString("hex"))).toContain(
      stops[0],
    );
  });
  fc.assert(property, { seed, numRuns: 500 });
});

test("a chunk with nothing to change goes out in one write, with no copy", () => {
  const { framer, writes } = framing();
  const chunk = Buffer.concat([..."phph"].map((type) => message(type, Buffer.alloc(5000))));
  framer.push(chunk.subarray(0, -7000));
  expect(writes.map(({ buffer, length }) => [buffer === chunk.buffer, length])).toEqual([
    [true, chunk.length - 7000],
  ]);
});

const header = (type, length) => Buffer.concat([Buffer.from(type), int32(length)]);

test("a malformed message gets a fatal error, and what came before it still runs", async () => {
  const db = await database();
  const port = await wire(db);
  const faults = [
    message("?"),
    message("p", strings("secret")),
    header("Q", 3),
    header("Q", -1),
    header("B", 2 ** 30),
    header("S", 10_001),
    message("Q", Buffer.from("select 1")),
    message("P", Buffer.from("name")),
    message("P", strings("name"), Buffer.from("select 1")),
  ];
  for (const [id, fault] of faults.entries()) {
    const client = await port.raw();
    client.send(query(`insert into t values (${id})`), fault, query("insert into t values (-1)"));
    expect((await client.rest()).errors).toMatchObject([
      { S: "FATAL", C: "08P01", M: expect.stringContaining("Rowcall") },
    ]);
  }
  await expect.poll(() => db.column("select id from t order by id")).toEqual([...faults.keys()]);
  expect(port.errors).toEqual([]);
});

test.each(["before", "after"])(
  "spoiled bytes %s a login close at most their own connection",
  async (when) => {
    const db = await database();
    const port = await wire(db, {
      rewrite: (text, { ask }) => ask("select 1", []).then(() => ({ text, amend: (fields) => fields })),
    });
    const bystander = await port.raw();
    const sound = Buffer.concat(
      when === "before"
        ? [startup(["user", db.name]), message("p", strings("x"))]
        : [extended("select 1"), SYNC, query("copy t from stdin"), message("c"), query("select 2")],
    );
    const mutated = fc
      .array(fc.tuple(fc.nat(sound.length - 1), fc.nat(255)), { minLength: 1, maxLength: 3 })
      .map((changes) => {
        const copy = Buffer.from(sound);
        for (const [at, byte] of changes) copy[at] = byte;
        return copy;
      });
    const framed =
      when === "before"
        ? fc
            .tuple(fc.constantFrom(196608, 80877102, 80877103, 80877104), bytes(12))
            .map(([code, body]) => packet(int32(code), body))
        : fc
            .array(fc.tuple(fc.constantFrom(..."QPBEDCSHFdcf"), bytes(6)))
            .map((all) => Buffer.concat(all.map(([type, body]) => message(type, body, strings("", "")))));
    const property = fc.asyncProperty(fc.oneof(bytes(40), mutated, framed), async (spoiled) => {
      const client = await (when === "before" ? rawClient(port.port) : port.raw());
      client.socket.end(spoiled);
      await client.rest();
      expect((await bystander.run(query("select 7"))).values).toEqual(["7"]);
    });
    await fc.assert(property, { seed, numRuns: 80 });
    await until(() => port.counts.closed === port.counts.opened - 1);
    expect(port.errors).toEqual([]);
  },
);
