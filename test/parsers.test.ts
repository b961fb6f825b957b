// Properties of the parsers that Rowcall wrote itself. Set SEED to try other cases.
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import pg from "pg";
import { describe, expect, onTestFinished, test } from "vitest";
import { loadDotEnv } from "../src/cli/support/env.ts";
import { parseTime } from "../src/cli/support/time.ts";
import { splitRecord } from "../src/core/1-capture/record.ts";
import { withAdmin } from "./support/admin.ts";
import { ALL_OPS, database, range, recorder } from "./support/database.ts";

const seed = Number(process.env.SEED ?? 1);
const { escapeIdentifier: quoted, escapeLiteral: literal } = pg;

const textOf = (pieces, limits) => fc.string({ unit: fc.constantFrom(...pieces), maxLength: 6, ...limits });
const AWKWARD = [...`"\\,(){}[]' \t\n\ra1é🎾\u00a0`, '""', "\\\\", "NULL"];
const awkwardText = textOf(AWKWARD);

test("a record literal splits into the fields that Postgres printed it from, however few are asked for", async () => {
  const db = await database("");
  const { field } = fc.letrec((tie) => ({
    text: fc.option(awkwardText).map((text) => `${text === null ? "null" : literal(text)}::text`),
    row: fc.array(tie("field"), { maxLength: 3 }).map((fields) => `row(${fields})`),
    array: fc.array(tie("text"), { maxLength: 3 }).map((items) => `array[${items}]::text[]`),
    field: fc.oneof(
      { maxDepth: 3 },
      { arbitrary: tie("text"), weight: 4 },
      tie("array"),
      tie("row"),
      tie("row").map((row) => `array[${row}]`),
    ),
  }));
  await fc.assert(
    fc.asyncProperty(fc.array(field, { minLength: 1, maxLength: 6 }), async (fields) => {
      const [{ record, texts }] = await db.sql(
        `select row(${fields})::text as record, array[${fields.map((sql) => `(${sql})::text`)}] as texts`,
      );
      for (const count of range(fields.length + 1, 0))
        expect(splitRecord(record, count)).toStrictEqual(texts.slice(0, count));
    }),
    { seed, numRuns: 400, examples: [[["null"]], [["''"]], [["null", "null"]]] },
  );
});

test("a record literal that is cut short inside quotes is refused", () => {
  for (const cut of ['(1,"a', '(1,"a""', '("'])
    expect(() => splitRecord(cut, 2)).toThrow("a logged row is damaged");
});

describe("shapes", () => {
  const TYPES = `create domain positive as int check (value > 0); create domain small as positive check (value < 100);
    create domain words as text[]; create domain label as text;
    create type mood as enum ('so so', 'a,b', '"'); create type pair as (a int, b text)`;
  const among = (...values) => fc.constantFrom(...values);
  const number = fc.integer({ min: 1, max: 99 }).map(String);
  const KEY_VALUES = {
    int: fc.integer().map(String),
    bigint: among("9223372036854775807", "-1"),
    small: number,
    text: awkwardText,
    label: awkwardText,
    "varchar(40)": awkwardText,
    "char(5)": among("a", "a b", "abcde"),
    "numeric(8,2)": among("1.5", "-0.01", "7"),
    boolean: among("true", "false"),
    uuid: fc.uuid(),
    date: among("2026-01-02", "0099-12-31", "infinity"),
    timestamptz: among("2026-01-02 03:04:05.678901+07", "1900-01-01 00:00Z"),
    timestamp: among("2026-01-02 03:04:05"),
    bytea: among("\\x", "\\x00225c"),
    mood: among("so so", "a,b", '"'),
    inet: among("10.0.0.1", "::1/64"),
    "bit(3)": among("101", "000"),
  };
  const VALUES = {
    ...KEY_VALUES,
    float8: among("0.1", "NaN", "-Infinity", "1e-300", "0.30000000000000004"),
    interval: among("1 year 2 days 00:00:03.5", "-1 hour"),
    json: awkwardText.map((text) => JSON.stringify({ [text]: [text] })),
    jsonb: fc.oneof(awkwardText.map(JSON.stringify), among("null", "[1, {}]")),
    "int[]": among("{}", "{1,NULL}", "{{1},{2}}", "[0:1]={1,2}"),
    "text[]": fc.array(fc.option(awkwardText), { maxLength: 3 }),
    words: fc.array(awkwardText, { maxLength: 3 }),
    "small[]": among("{1,2}"),
    pair: among("(,)", '(1,"a ""b""")'),
    "pair[]": among('{"(1,a)",NULL}'),
    point: among("(1,2)"),
    int4range: among("empty", "[1,5)"),
  };
  const name = fc.oneof(
    textOf([...AWKWARD, "],[", ",1]", ",2]", "%s", "$1", "A"], { minLength: 1, maxLength: 4 }),
    among("id", "select", "r", "new", "constructor", "toString", "0"),
  );
  const columnOf = (types, role, orNull = (value) => value) =>
    among(...Object.keys(types)).chain((type) =>
      fc.record({
        name,
        type: among(type),
        role: among(role),
        place: fc.nat(),
        values: fc.tuple(orNull(types[type]), orNull(types[type])),
      }),
    );
  const table = fc
    .uniqueArray(
      fc.oneof(
        columnOf(KEY_VALUES, "key"),
        { arbitrary: columnOf(VALUES, "plain", fc.option), weight: 2 },
        columnOf(VALUES, "dropped"),
      ),
      { minLength: 1, maxLength: 9, size: "max", selector: ({ name }) => name },
    )
    .filter((columns) => columns.some(({ role }) => role === "key"));

  /** Inserts, updates and deletes a row in each of some random tables, under one worker. */
  async function written() {
    const db = await database(TYPES);
    const tables = fc.sample(table, { seed, numRuns: 40 }).map((columns, at) => {
      const having = (...roles) => columns.filter(({ role }) => roles.includes(role));
      const key = having("key").sort((a, b) => a.place - b.place);
      const name = `t${at}`;
      const ddl = [
        `create table ${name} (${columns.map(({ name, type }) => `${quoted(name)} ${type}`)}, primary key (${key.map(({ name }) => quoted(name))}))`,
        ...having("dropped").map((column) => `alter table ${name} drop ${quoted(column.name)}`),
      ].join("; ");
      const handled = recorder({ name, table: name, on: ALL_OPS });
      return { name, ddl, key, kept: having("key", "plain"), plain: having("plain"), ...handled };
    });
    await db.sql(tables.map(({ ddl }) => ddl).join("; "));
    const admin = await withAdmin(
      db,
      tables.map(({ handler }) => handler),
    );
    for (const table of tables) {
      const { name, kept, plain, key } = table;
      const texts = `select array[${key.map(({ name }) => `format('%s', ${quoted(name)})`)}] from ${name}`;
      await db.sql(
        `insert into ${name} values (${kept.map((_, at) => `$${at + 1}`)})`,
        kept.map(({ values }) => values[0]),
      );
      [table.inserted] = await db.sql(`select * from ${name}`);
      table.keyTexts = await db.value(texts);
      if (plain.length > 0) {
        await db.sql(
          `update ${name} set ${plain.map(({ name }, at) => `${quoted(name)} = $${at + 1}`)}`,
          plain.map(({ values }) => values[1]),
        );
      }
      [table.deleted] = await db.sql(`delete from ${name} returning *`);
    }
    await admin.worker.idle();
    return { tables, ...admin };
  }

  test("each event's row is what select * gave, and the dashboard finds the row by its key", async () => {
    const { tables, call } = await written();
    for (const { name, ddl, events, inserted, deleted, keyTexts } of tables) {
      // An update that changes nothing is no event.
      const update = events.length > 2 ? [{ op: "update", old: inserted, row: deleted }] : [];
      expect(
        events.map(({ op, old, row }) => ({ op, old, row })),
        ddl,
      ).toEqual([
        { op: "insert", old: null, row: inserted },
        ...update,
        { op: "delete", old: null, row: deleted },
      ]);
      if (update.length === 0) expect(deleted, ddl).toEqual(inserted);

      // Commas and spaces separate the parts of a key, so a part that has its own cannot be typed.
      if (keyTexts.some((text) => !text.trim() || text !== text.trim())) continue;
      if (keyTexts.length > 1 && keyTexts.some((text) => text.includes(","))) continue;
      const key = keyTexts.join(", ");
      const found = await call(`/api/history?${new URLSearchParams({ table: name, key })}`);
      expect
        .soft(found.json().changes?.map(({ id }) => id) ?? found.text, `${JSON.stringify(key)} in ${ddl}`)
        .toEqual(events.map(({ id }) => id).reverse());
    }
  });
});

describe(".env", () => {
  /** The variables that these bytes set. */
  function loader() {
    const [before, folder] = [process.cwd(), mkdtempSync(join(tmpdir(), "rowcall-env-"))];
    process.chdir(folder);
    onTestFinished(() => {
      process.chdir(before);
      rmSync(folder, { recursive: true });
    });
    return (bytes) => {
      const { env } = process;
      writeFileSync(".env", bytes);
      process.env = {};
      try {
        loadDotEnv();
        return process.env;
      } finally {
        process.env = env;
      }
    };
  }

  const ENCODERS = {
    utf8: (text) => Buffer.from(text),
    utf16le: (text) => Buffer.from(text, "utf16le"),
    utf16be: (text) => Buffer.from(text, "utf16le").swap16(),
  };
  const PLAIN = [..."aZ1:/@?&=%+-_.$é日🎾"];
  const setting = fc
    .record({
      name: textOf([..."AZ_"], { minLength: 1 }),
      quote: fc.constantFrom("", '"', "'", "`"),
      before: fc.constantFrom("", "  ", "\t", "export ", "\n", '# café\'s "note"\n', "#A=commented out\n"),
      equals: fc.constantFrom("=", " = ", "\u00a0=\u00a0"),
      after: fc.constantFrom("", "  ", " # note"),
    })
    .chain((line) =>
      textOf(line.quote ? [...PLAIN, ..." #\n\"'`"].filter((piece) => piece !== line.quote) : PLAIN).map(
        (value) => ({ ...line, value }),
      ),
    );
  const file = fc
    .record({
      lines: fc.uniqueArray(setting, { minLength: 1, maxLength: 4, selector: ({ name }) => name }),
      ending: fc.constantFrom("\n", "\r\n", "\r"),
      last: fc.constantFrom("", "\n"),
    })
    .map(({ lines, ending, last }) => ({
      text: lines
        .map(({ before, name, equals, quote, value, after }) =>
          [before, name, equals, quote, value, quote, after].join(""),
        )
        .join("\n")
        .concat(last)
        .replaceAll("\n", ending),
      variables: Object.fromEntries(lines.map(({ name, value }) => [name, value])),
    }));
  const bom = fc.constantFrom("", "\ufeff");

  test("it is read the same in any Unicode encoding, line ending and quoting", () => {
    const load = loader();
    fc.assert(
      fc.property(file, bom, fc.constantFrom(...Object.keys(ENCODERS)), ({ text, variables }, bom, as) => {
        expect(load(ENCODERS[as](bom + text))).toEqual(variables);
      }),
      { seed, numRuns: 500 },
    );
  });

  test("a file that is saved in some other way is read right or refused, never misread", () => {
    const load = loader();
    const others = {
      utf32: (text) => Buffer.from(Uint32Array.from([...`\ufeff${text}`], (c) => c.codePointAt(0)).buffer),
      latin1: (text) => Buffer.from(text, "latin1"),
      // Windows PowerShell's >> adds UTF-16 to a file of any encoding, and cmd's adds single bytes.
      utf16Added: (text) => Buffer.concat([Buffer.from("# mine\n"), ENCODERS.utf16le(text)]),
      utf8Added: (text) =>
        Buffer.concat([ENCODERS.utf16le("\ufeff# mine\r\n"), Buffer.from(`PORT=1\n${text}`)]),
    };
    fc.assert(
      fc.property(file, fc.constantFrom(...Object.keys(others)), ({ text, variables }, as) => {
        fc.pre(as !== "latin1" || !/[日🎾]/u.test(text));
        let read = {};
        try {
          read = load(others[as](text));
        } catch (error) {
          return void expect(error.message).toMatch(/^\.env.*Save the file as UTF-8/);
        }
        expect(read).toEqual(variables);
      }),
      { seed, numRuns: 500 },
    );
  });

  test.each(["“a”", "‘a’", "„a“", "”a”", '“a"', '"a”', "«a»"])(
    "a word processor's quotes are refused: %s",
    (value) => {
      expect(() => loader()(`A=${value}`)).toThrow("the value of A is in curly quotes");
    },
  );
});

describe("times", () => {
  const digits = (max, ...edges) =>
    fc.oneof(fc.nat(max), fc.constantFrom(0, max, ...edges)).map((n) => String(n).padStart(2, "0"));
  const joined = (...parts) =>
    fc
      .tuple(...parts.map((part) => (typeof part === "string" ? fc.constant(part) : part)))
      .map((texts) => texts.join(""));
  const maybe = (...parts) => fc.option(joined(...parts), { nil: "", freq: 3 });
  const offset = joined(
    fc.constantFrom("+", "-"),
    digits(14, 15, 16, 24),
    maybe(fc.constantFrom(":", ""), digits(59, 60)),
  );
  const iso = joined(
    fc.constantFrom("0000", "0002", "1900", "2000", "2024", "2026", "9999"),
    "-",
    digits(12, 2, 13),
    "-",
    digits(31, 29, 30, 32),
    maybe(
      fc.constantFrom("T", "t", " "),
      digits(23, 24, 25),
      ":",
      digits(59, 60),
      // Postgres takes second 60 for a leap second.
      maybe(":", digits(59, 61), maybe(fc.constantFrom(".5", ".000", ".123", ".999999"))),
      maybe(fc.constantFrom("", " "), fc.oneof(fc.constantFrom("Z", "z", "UTC"), offset)),
    ),
  );

  /** A time by Postgres's reading, in milliseconds, or null if it refuses it. */
  async function reference() {
    const client = await (await database("")).connect();
    await client.query("set timezone = 'UTC'");
    return (sql, value) =>
      client.query(`select floor(extract(epoch from ${sql}) * 1000)::float8 as ms`, [value]).then(
        ({ rows }) => rows[0].ms,
        (error) => (error.code.startsWith("22") ? null : Promise.reject(error)),
      );
  }
  function parsed(text) {
    try {
      return +parseTime(text);
    } catch (error) {
      expect(error.message).toContain("Give a time ago");
      return null;
    }
  }

  test("an ISO time is what Postgres takes it for, and an impossible one is refused", async () => {
    const inPostgres = await reference();
    await fc.assert(
      fc.asyncProperty(iso, async (text) => {
        expect(parsed(text)).toBe(await inPostgres("$1::timestamptz", text));
      }),
      { seed, numRuns: 1000, examples: [["2026-01-31T09:00+16:00"]] },
    );
  });

  test("a time ago is that interval before now, unless that is before the year 1", async () => {
    const inPostgres = await reference();
    const units = "s sec secs second seconds m min mins minute minutes h hour hours d day days w week weeks";
    const ago = joined(
      fc.oneof(fc.nat(1000), fc.constantFrom(999_999, 99_999_999)).map(String),
      maybe(fc.constantFrom(".5", ".25")),
      maybe(" "),
      fc.constantFrom(...units.split(" ")),
    );
    await fc.assert(
      fc.asyncProperty(ago, maybe(" ago"), async (text, suffix) => {
        const ms = await inPostgres("$1::interval", text);
        const [before, time, after] = [Date.now(), parsed(text + suffix), Date.now()];
        if (before - ms < Date.parse("0001-01-01")) return void expect(time).toBeNull();
        expect(time + ms).toBeGreaterThanOrEqual(before);
        expect(time + ms).toBeLessThanOrEqual(after);
      }),
      { seed, numRuns: 200 },
    );
  });
});
