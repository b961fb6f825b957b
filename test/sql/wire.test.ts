// The wire proxy once a client has logged in.
import { once } from "node:events";
import postgres from "postgres";
import { describe, expect, onTestFinished, test } from "vitest";
import { LONGEST_NOTICE, LONGEST_TEXT } from "../../src/servers/sql/wire/interceptor.ts";
import { int16, int32, message, packet, strings } from "../../src/servers/sql/wire/messages.ts";
import { database, gate, range, until } from "../support/database.ts";
import {
  bind,
  COPY_DONE,
  copyData,
  execute,
  extended,
  FLUSH,
  parse,
  psql,
  query,
  rawClient,
  SYNC,
  TERMINATE,
  waiting,
  wire,
} from "../support/wire.ts";

/** Replaces each `{query}` in a text by what it gives, and puts the client's text in the hint of whatever answers it. */
const ASKING = {
  rewrite(bytes, backend) {
    const original = bytes.toString();
    if (!original.includes("{")) return undefined;
    return (async () => {
      let text = original;
      for (const [whole, asked] of original.matchAll(/\{(.*?)\}/g))
        text = text.replace(whole, `'${(await backend.ask(asked, [])) ?? "unasked"}'`);
      return { text: Buffer.from(text), amend: (fields) => ({ ...fields, H: original }) };
    })();
  },
};

async function session(hooks = ASKING) {
  const db = await database();
  const port = await wire(db, hooks);
  return { db, port, client: await port.raw() };
}

const codes = ({ errors }) => errors.map(({ C }) => C);

describe("relaying", () => {
  test("pg gets its results, errors and notifications", async () => {
    const db = await database();
    const client = await (await wire(db, ASKING)).pg();
    for (const value of ["é", "b"]) {
      const { rows } = await client.query({
        name: "n",
        text: "select $1::text a, {select 1} b",
        values: [value],
      });
      expect(rows).toEqual([{ a: value, b: "1" }]);
    }
    await expect(client.query("select 'é'::int")).rejects.toThrow('integer: "é"');
    await client.query("listen news");
    const heard = once(client, "notification");
    await db.sql("notify news, 'hello'");
    expect(await heard).toMatchObject([{ payload: "hello" }]);
  });

  test("each of postgres.js's pipelined queries gets its own answer", async () => {
    const sql = postgres((await wire(await database(), ASKING)).url, { max: 1 });
    onTestFinished(() => sql.end());
    const kinds = [
      (n) => [sql`select ${n}::int as v`, n],
      (n) => [sql.unsafe(`select {select ${n}}::int as v`), n],
      (n) => [sql.unsafe(`select {select ${n}}::int + $1 as v`, [1]), n + 1],
      (n) => [sql.unsafe(`selec {select ${n}}`), `selec {select ${n}}`],
      (n) => [sql`select ${n}::int / 0`, "22012"],
    ];
    const asked = range(150).map((n) => kinds[n % kinds.length](n));
    const got = asked.map(([result]) => result.then(([{ v }]) => v).catch(({ hint, code }) => hint ?? code));
    expect(await Promise.all(got)).toEqual(asked.map(([, expected]) => expected));
  });

  test("psql copies both ways, and Ctrl-C cancels", async () => {
    const db = await database();
    const { url } = await wire(db, ASKING);
    const rows = range(20_000)
      .map((id) => `${id}\tvalue ${id}\n`)
      .join("");
    const commands = ["\\copy t from pstdin", "\\copy t to pstdout", "select {select count(*) from t}"];
    expect(await psql(url, commands, rows)).toEqual({
      code: 0,
      stdout: `COPY 20000\n${rows}20000\n`,
      stderr: "",
    });
    const running = psql(url, ["select pg_sleep(50)"]);
    await waiting(db, "PgSleep");
    running.child.kill("SIGINT");
    expect((await running).stderr).toContain("canceling statement due to user request");
  });

  test("a cancel request of protocol 3.2 carries its longer key", async () => {
    const { db, port } = await session();
    const client = await port.raw(2);
    expect(client.key.length).toBe(db.version >= 180000 ? 36 : 8);
    const running = client.run(query("select pg_sleep(50)"));
    await waiting(db, "PgSleep");
    const canceller = await rawClient(port.port);
    canceller.send(packet(int32(80877102), client.key));
    expect((await canceller.rest()).types).toBe("");
    expect(codes(await running)).toEqual(["57014"]);
  });

  test("large values pass both ways, and what is too long passes unseen", async () => {
    const seen = [];
    const port = await wire(await database(), {
      rewrite: (text) => void seen.push(text.length),
      takes: () => true,
    });
    const client = await port.pg();
    const large = "0123456789".repeat(1_000_000);
    expect((await client.query("select $1::text v", [large])).rows[0].v === large).toBe(true);
    seen.length = 0;
    for (const length of [LONGEST_TEXT, LONGEST_TEXT + 1, 3 * LONGEST_TEXT]) {
      expect((await client.query("select 1 v".padStart(length))).rows).toEqual([{ v: 1 }]);
      expect((await client.query("select $1::int v".padStart(length), [2])).rows).toEqual([{ v: 2 }]);
    }
    expect(seen).toEqual([LONGEST_TEXT, LONGEST_TEXT]);
    const notices = [];
    client.on("notice", (notice) => notices.push(notice.message.length));
    for (const length of [1_000_000, LONGEST_NOTICE])
      await client.query(`do $$ begin raise notice '%', repeat('x', ${length}); end $$`);
    expect(notices).toEqual([LONGEST_NOTICE]);
  });

  /** Gives the port many turns of the event loop in which to read on, and resolves once `measure` has stopped changing. */
  async function levelOf(db, measure) {
    let [level, same] = [undefined, 0];
    while (same < 100) {
      await db.sql("select");
      const now = await measure();
      [level, same] = [now, now === level ? same + 1 : 0];
    }
    return level;
  }

  test("a client that does not read holds back the server", async () => {
    const { db, client } = await session();
    await db.sql("create sequence s");
    client.socket.removeAllListeners("data").pause();
    client.send(query("select repeat('x', 100000), nextval('s') from generate_series(1, 1000)"));
    await waiting(db, "ClientWrite");
    const sent = async () => Number(await db.value("select last_value from s"));
    expect(await levelOf(db, sent)).toBeLessThan(500);
    client.socket.resume();
    await until(async () => (await sent()) === 1000);
  });

  test("a server that does not read holds back the client", async () => {
    const { db, client } = await session();
    const holder = await db.connect();
    await holder.query("select pg_advisory_lock(1)");
    client.send(query("select pg_advisory_lock(1)"));
    await waiting(db, "advisory");
    const data = copyData("x".repeat(100_000));
    let sent = 0;
    const sending = (async () => {
      for (; sent < 1000; sent++) await new Promise((resolve) => client.socket.write(data, resolve));
    })();
    expect(await levelOf(db, () => sent)).toBeLessThan(500);
    await holder.query("select pg_advisory_unlock(1)");
    await sending;
    client.send(query("select 1"));
    expect((await client.read("Z", 2)).types).toBe("TDCZTDCZ");
  });

  test("a query is sent although its client half-closed during the rewrite", async () => {
    const { opened, open } = gate();
    const { db, port, client } = await session({
      rewrite: (text, backend) => opened.then(() => ASKING.rewrite(text, backend)),
    });
    client.socket.end(Buffer.concat([query("insert into t values ({select 1})"), TERMINATE]));
    await once(client.socket, "finish");
    // A whole login later, the port has surely read the end.
    await port.raw();
    open();
    expect((await client.rest()).types).toBe("CZ");
    expect(await db.column("select id from t")).toEqual([1]);
  });

  test("either side's close reaches the other, and the interceptor once", async () => {
    const { db, port, client } = await session();
    const other = await port.raw();
    const [first, second] = [client, other].map(({ key }) => key.readInt32BE());
    client.socket.resetAndDestroy();
    await until(async () => !(await db.value("select true from pg_stat_activity where pid = $1", [first])));
    await db.sql("select pg_terminate_backend($1)", [second]);
    expect(codes(await other.rest())).toEqual(["57P01"]);
    await port.serving.close();
    expect([port.counts.closed, port.errors]).toEqual([2, []]);
  });
});

describe("ask", () => {
  test("takes values, gives first columns, and lets through what is no answer", async () => {
    const found = [];
    const { client } = await session({
      async rewrite(_, { ask, parameter }) {
        const both = await Promise.all([
          ask("select unnest(array[$1, null, '']), 2", [Buffer.from("é")]),
          ask("do $$ begin raise notice 'n'; listen c; notify c; set timezone = 'Asia/Tokyo'; end $$", []),
        ]);
        found.push(...both, parameter("TimeZone"));
      },
    });
    expect((await client.run(query(""))).types).toBe("NASIZ");
    expect(found).toEqual([[Buffer.from("é"), null, Buffer.alloc(0)], [], "Asia/Tokyo"]);
  });

  test("waits for what came before, and leaves a Query free to set its isolation", async () => {
    const { client } = await session();
    client.send(
      query("insert into t select 1 from pg_sleep(0.05)"),
      query("begin isolation level serializable; select {select count(*) from t} || {select 2}"),
    );
    expect(await client.read("Z", 2)).toMatchObject({ types: "CZCTDCZ", values: ["12"], status: "T" });
  });

  test.each([
    ["Parse", [extended("select {select count(*) from t}::int / 0"), SYNC], "12C1EZ"],
    ["Query", [query("select {select count(*) from t}::int / 0")], "12CEZ"],
  ])("does not commit an open pipeline before a %s", async (_, messages, types) => {
    const { db, client } = await session();
    expect((await client.run(extended("insert into t values (1)"), ...messages)).types).toBe(types);
    expect(await db.column("select id from t")).toEqual([]);
  });

  test("leaves the unnamed statement and portal alone", async () => {
    const { client } = await session();
    const started = [parse("select generate_series(1, 2)"), bind(), execute(1)];
    const answer = await client.run(
      ...started,
      parse("select {select 1}", "n"),
      execute(),
      bind(),
      execute(),
      SYNC,
    );
    expect(answer).toMatchObject({ types: "12Ds1DC2DDCZ", values: ["1", "2", "1", "2"] });
  });

  test("gives nothing in a failed transaction or while the server skips, and works again after", async () => {
    const got = [];
    const { client } = await session({
      rewrite: (text, { ask }) =>
        text.includes("?") ? ask("select 1", []).then((rows) => void got.push(rows?.join())) : undefined,
    });
    await client.run(query("begin; select 1 / 0"));
    expect((await client.run(query("rollback; select '?'"))).types).toBe("CTDCZ");
    expect(
      (await client.run(parse("nonsense"), extended("select '?'"), query("select '?'"), SYNC)).types,
    ).toBe("EZ");
    await client.run(query("begin; select 1 / 0"));
    expect((await client.run(extended("rollback"), extended("select '?'"), SYNC)).types).toBe("12C12DCZ");
    expect(got).toEqual([undefined, undefined, undefined, "1"]);
  });

  test("gives nothing during a COPY", async () => {
    const got = [];
    const { client } = await session({
      rewrite: (text, { ask }) =>
        text.length ? undefined : ask("select 1", []).then((rows) => void got.push(rows)),
    });
    expect(codes(await client.run(query("copy t from stdin"), query("")))).toContain("08P01");
    expect(got).toEqual([undefined]);
  });

  const COPY = "copy t from stdin";
  const REFUSE = `create function no() returns trigger language plpgsql as $$ begin raise 'no'; end $$;
    create trigger no before insert on t execute function no()`;
  describe.each(["waits for", "runs ahead of"])("stays in step with a client that %s the server", (pace) => {
    test.each([
      ["a COPY", [extended(COPY), SYNC], "1\ta\n", "12GCZ"],
      ["a COPY with a bad row", [extended(COPY), SYNC], "x\ta\n", "12GEZZ"],
      ["a COPY that fails before it reads", [extended(COPY), SYNC], "1\ta\n", "12GEZZZ", REFUSE],
      ["a simple COPY", [query(COPY)], "1\ta\n", "GCZZ"],
      ["a simple COPY with a bad row", [query(COPY)], "x\ta\n", "GEZZZ"],
    ])("in %s", async (_, opening, row, types, setUp = "") => {
      const { db, port, client } = await session();
      await db.sql(setUp);
      client.send(...opening);
      const before = pace === "waits for" ? (await client.read("G")).types : "";
      client.send(
        copyData(row),
        SYNC,
        COPY_DONE,
        SYNC,
        query("select {select 5}"),
        query("selec {select 6}"),
      );
      const after = await client.read("Z", types.split("Z").length + 1);
      expect(before + after.types).toBe(`${types}TDCZEZ`);
      expect([after.values, after.errors.at(-1).H, port.errors]).toEqual([["5"], "selec {select 6}", []]);
    });
  });

  const FAILING = "insert into t values (9, {select nothing} || {select 1})";
  test.each([
    ["a lone Query", [query(FAILING)], "EZ", "I"],
    ["a Query in a transaction", [extended("begin"), query(FAILING)], "12CEZ", "E"],
    ["a Query in a pipeline", [extended("insert into t values (1)"), query(FAILING)], "12CEZ", "I"],
    ["a Parse", [extended("insert into t values (1)"), extended(FAILING), SYNC], "12CEZ", "I"],
  ])("answers %s with the probe's error", async (_, messages, types, status) => {
    const { db, client } = await session();
    const answer = await client.run(...messages);
    expect(answer).toMatchObject({ types, status, errors: [{ C: "42703" }] });
    expect(answer.errors[0].P).toBeUndefined();
    await client.run(query("rollback"));
    expect(await client.run(query("select {select 3}"))).toMatchObject({ types: "TDCZ", values: ["3"] });
    expect(await db.column("select id from t")).toEqual([]);
  });

  test("a probe that timed out leaves nothing in the next one's way", async () => {
    const { client } = await session();
    await client.run(query("set statement_timeout = 200"));
    expect(codes(await client.run(query("select {select pg_sleep(50)}")))).toEqual(["57014"]);
    expect((await client.run(query("select {select 3}"))).values).toEqual(["3"]);
  });
});

describe("the interceptor", () => {
  test("amends only what answers the rewritten message, and then sees every error", async () => {
    const { client } = await session({
      ...ASKING,
      failed: (error) => ({ ...error, M: `failed ${error.H}` }),
    });
    const noisy = "select {select 1}; drop table if exists nothing";
    client.send(
      ...[query("select 1 / 0"), query("selec {select 1}"), parse("selec {select 2}"), SYNC],
      ...[extended("select {select 3}::int / 0"), SYNC, query(noisy)],
    );
    const { errors, messages } = await client.read("Z", 5);
    expect(errors.map(({ M }) => M.slice(7))).toEqual([
      "undefined",
      "selec {select 1}",
      "selec {select 2}",
      "undefined",
    ]);
    expect(messages.find(({ type }) => type === "N").body.toString()).toContain(noisy);
  });

  test("is told of the client's completions, and not of its own", async () => {
    const { port, client } = await session();
    expect(port.counts.completed).toBe(0);
    await client.run(query("select {select 1}; select 2"));
    expect(port.counts.completed).toBe(3);
    client.send(parse("select {select 1} from generate_series(1, 2)"), bind(), execute(1), FLUSH);
    await client.read("s");
    expect(port.counts.completed).toBe(4);
  });

  test("keeps its place after a function call, a Describe and a Close", async () => {
    const { db, client } = await session();
    const oid = await db.value("select 'pg_backend_pid'::regproc::oid");
    client.send(message("F", int32(oid), int16(0), int16(0), int16(0)), parse("select 1"));
    client.send(message("D", strings("S")), message("C", strings("S")), query("selec {select 1}"));
    expect(await client.read("Z", 2)).toMatchObject({
      types: "VZ1tT3EZ",
      errors: [{ H: "selec {select 1}" }],
    });
  });

  test("can end the connection", async () => {
    const { client } = await session((end) => ({ takes: () => end({ C: "40003", M: "Enough." }) ?? true }));
    client.send(query("select 1; drop table if exists nothing"));
    expect(await client.rest()).toMatchObject({
      types: "TDCE",
      errors: [{ S: "FATAL", C: "40003", M: "Enough." }],
    });
  });

  const broken = () => {
    throw new Error("broken");
  };
  test.each([
    ["rewrite", { rewrite: broken }],
    ["a promise", { rewrite: async () => broken() }],
    ["amend", { rewrite: async (text) => ({ text, amend: broken }) }],
    ["takes", { takes: broken }],
    ["failed", { failed: broken }],
    ["completed", { completed: broken }],
  ])("closes the connection by throwing in %s", async (_, hooks) => {
    const { port, client } = await session({ ...hooks, closed: broken });
    client.send(query("drop table if exists nothing; select 1 / 0"));
    expect((await client.rest()).errors).toMatchObject([{ S: "FATAL", C: "XX000" }]);
    expect(port.errors).toMatchObject([{ message: "broken" }, { message: "broken" }]);
  });
});

describe("close", () => {
  test("ends an idle connection at once, a busy one when it is done, and a stuck one after two seconds", async () => {
    const { db, port, client: idle } = await session();
    const [busy, stuck] = [await port.raw(), await port.raw()];
    await busy.run(query("begin; insert into t values (1)"));
    stuck.send(query("select pg_sleep(50)"));
    await waiting(db, "PgSleep");
    const closed = port.serving.close();
    expect(codes(await idle.rest())).toEqual(["57P01"]);
    await expect(rawClient(port.port)).rejects.toThrow("ECONNREFUSED");
    busy.send(query("commit"));
    expect(await busy.rest()).toMatchObject({ types: "CZE", errors: [{ C: "57P01" }] });
    expect(port.counts.closed).toBe(2);
    expect(codes(await stuck.rest())).toEqual(["57P01"]);
    await closed;
    expect([port.counts.closed, await db.column("select id from t")]).toEqual([3, [1]]);
  });

  test("does not wait for ever on a client that reads nothing", async () => {
    const { db, port, client } = await session();
    client.socket.pause();
    client.send(query("select repeat('x', 1000000) from generate_series(1, 1000)"));
    await waiting(db, "ClientWrite");
    await port.serving.close();
    await until(() => port.counts.closed === 1);
  });
});
