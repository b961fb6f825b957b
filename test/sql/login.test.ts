// Who gets through the wire proxy, on a server of its own that has TLS, a Unix socket and roles that it trusts.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, chownSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { connect as connectTls } from "node:tls";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { freePort } from "../../src/embedded/postgres.ts";
import { checkSqlExposure } from "../../src/servers/sql/wire/exposure.ts";
import { int32, packet, strings } from "../../src/servers/sql/wire/messages.ts";
import { startCluster } from "../support/cluster.ts";
import { database, withUrl } from "../support/database.ts";
import {
  certificate,
  logIn,
  psql,
  query,
  rawClient,
  speakOn,
  startup,
  TERMINATE,
  waiting,
  wire,
} from "../support/wire.ts";

const [SERVERS, PORTS] = [certificate(), certificate()];
const [SSL_REQUEST, GSS_REQUEST] = [80877103, 80877104].map((code) => packet(int32(code)));
const settings = {};
let cluster = {};

beforeAll(async () => {
  const sockets = mkdtempSync(join(tmpdir(), "rowcall-sockets-"));
  chmodSync(sockets, 0o777);
  cluster = await startCluster(Object.assign(settings, { unix_socket_directories: sockets }));
  const { uid, gid } = statSync(cluster.dataDirectory);
  const files = {
    "server.key": SERVERS.key,
    "server.crt": SERVERS.cert,
    "pg_hba.conf": `local all all trust\nhost all +trusted 127.0.0.1/32 trust\n${readFileSync(join(cluster.dataDirectory, "pg_hba.conf"))}`,
    "postgresql.conf": `${readFileSync(join(cluster.dataDirectory, "postgresql.conf"))}\nssl = on\n`,
  };
  for (const [name, text] of Object.entries(files)) {
    writeFileSync(join(cluster.dataDirectory, name), text, { mode: 0o600 });
    chownSync(join(cluster.dataDirectory, name), uid, gid);
  }
  await cluster.halt();
  await cluster.resume();
  execFileSync("psql", [cluster.url, "-Xc", "create role trusted"]);
});

afterAll(async () => {
  await cluster.close();
  rmSync(settings.unix_socket_directories, { recursive: true, force: true });
});

const own = () => database(undefined, { cluster });
const overTls = (db, ssl = {}) => ({
  connectionString: withUrl(db.url, { hostname: "localhost" }),
  ssl: { ca: SERVERS.cert, ...ssl },
});
const CHECKED = { ssl: { ca: PORTS.cert, servername: "localhost" } };
const ENCRYPTED = "select ssl from pg_stat_ssl where pid = pg_backend_pid()";

async function directTls(port, ALPNProtocols = ["postgresql"]) {
  const socket = connectTls({ port, host: "127.0.0.1", ...CHECKED.ssl, ALPNProtocols });
  await once(socket, "secureConnect");
  return speakOn(socket);
}

/** The one error that a new connection gets for these bytes. */
async function refusal(port, ...bytes) {
  const client = await rawClient(port);
  client.send(...bytes);
  const { errors } = await client.rest();
  expect(errors).toMatchObject([{ S: "FATAL" }]);
  return errors[0];
}

describe("start-up", () => {
  test("a client is its own role, with its own parameters and the mark", async () => {
    const db = await own();
    const port = await wire(db, {}, { upstream: { connectionString: db.adminUrl } });
    expect(port.serving.url).toBe(`postgres://127.0.0.1:${port.port}/${db.name}`);
    const client = await port.pg({ application_name: "mine", options: "-c work_mem=7MB" });
    const text =
      "select user, current_setting(unnest(array['application_name', 'work_mem', 'rowcall.sql_port'])) v";
    expect((await client.query(text)).rows).toEqual(["mine", "7MB", "on"].map((v) => ({ user: db.name, v })));
    await expect(port.pg({ password: "wrong" })).rejects.toMatchObject({ code: "28P01" });
    expect((await psql(withUrl(port.url, { password: "" }), ["select"])).stderr).toContain(
      "no password supplied",
    );
    expect([port.counts.opened, port.errors]).toEqual([1, []]);
  });

  test("the mark goes on the options that Postgres takes", async () => {
    const db = await own();
    await db.admin(`grant trusted to ${db.name}`);
    const client = await rawClient((await wire(db)).port);
    client.send(
      startup([
        "user",
        db.name,
        "options",
        "-c work_mem=7MB",
        "options",
        "-c work_mem=9MB",
        "replication",
        "off",
      ]),
      query("show work_mem; show rowcall.sql_port"),
    );
    expect((await client.read("Z", 2)).values).toEqual(["9MB", "on"]);
  });

  test("other databases, replication and broken packets are refused", async () => {
    const db = await own();
    const { port, errors } = await wire(db);
    const user = ["user", db.name];
    for (const [code, ...bytes] of [
      ["3D000", startup([...user, "database", "postgres"])],
      ["3D000", startup([...user, "database", db.name, "database", "postgres"])],
      ["3D000", startup([...user, "database", db.name, "database", "", "user", "postgres"])],
      ["0A000", startup([...user, "replication", "database"])],
      ["0A000", packet(int32(2 << 16), strings(""))],
      ["08P01", startup([...user, "database"])],
      ["08P01", startup([...user, "", "", "database", db.name])],
      ["08P01", startup([...user, "options", " ".repeat(9950)])],
      ["08P01", int32(10_001)],
      ["08P01", packet(int32(80877102))],
      ["08P01", SSL_REQUEST, startup(user)],
      ["08P01", startup(user), query("select 1")],
      ["08P01", startup(user), Buffer.from("p"), int32(70_000)],
    ])
      expect(await refusal(port, ...bytes)).toMatchObject({ C: code, M: expect.stringContaining("Rowcall") });
    expect(errors).toEqual([]);
  });

  test("encryption that the port lacks is declined, and the login goes on", async () => {
    const db = await own();
    const socket = connect((await wire(db)).port, "127.0.0.1");
    for (const request of [GSS_REQUEST, SSL_REQUEST]) {
      socket.write(request);
      expect(String(await once(socket, "data"))).toBe("N");
    }
    expect((await (await logIn(speakOn(socket), db.name)).run(query("select 1"))).values).toEqual(["1"]);
  });

  test("a server that is down, silent or not the one expected gives 08006 and no secret", async () => {
    const db = await own();
    const silent = createServer((socket) => socket.resume()).listen(0, "127.0.0.1");
    await once(silent, "listening");
    onTestFinished(() => void silent.close());
    for (const [upstream, cause] of [
      [{ connectionString: withUrl(db.url, { port: await freePort() }) }, "ECONNREFUSED"],
      [
        { host: "127.0.0.1", port: silent.address().port, ssl: true, connectionTimeoutMillis: 50 },
        "timed out",
      ],
      [overTls(db, { ca: PORTS.cert }), "self-signed"],
      [{ ...overTls(db), connectionString: db.url }, "does not match"],
    ]) {
      const { port, errors } = await wire(db, {}, { upstream });
      const error = await refusal(port, startup(["user", db.name]));
      expect(error.C).toBe("08006");
      expect(error.M).not.toMatch(/secret|127|localhost/);
      expect(errors).toMatchObject([
        { code: "sql_upstream_unreachable", message: expect.stringContaining(cause) },
      ]);
    }
  });

  test("a port that is taken, or open without TLS, does not start", async () => {
    const db = await own();
    const { port } = await wire(db);
    await expect(wire(db, {}, { port })).rejects.toMatchObject({ code: "port_unavailable" });
    await expect(wire(db, {}, { host: "0.0.0.0" })).rejects.toMatchObject({ code: "sql_needs_tls" });
    await expect(wire(db, {}, { upstream: { stream: () => {} } })).rejects.toMatchObject({
      code: "sql_needs_address",
    });
    expect(() => checkSqlExposure("::", false)).toThrow("`sql.tls`");
  });

  test("a close ends those who have not logged in, even in a handshake", async () => {
    const db = await own();
    const { port, serving, errors } = await wire(db, {}, { tls: PORTS });
    const [quiet, shaking, challenged] = [
      await rawClient(port),
      await rawClient(port),
      await rawClient(port),
    ];
    shaking.send(SSL_REQUEST);
    await once(shaking.socket, "data");
    challenged.send(startup(["user", db.name]));
    await challenged.read("R");
    await serving.close();
    for (const client of [quiet, challenged])
      expect((await client.rest()).errors).toMatchObject([{ C: "57P01" }]);
    await shaking.rest();
    expect([String(shaking.unread()), errors]).toEqual(["S", []]);
  });
});

describe("TLS", () => {
  test("a client may ask for it, or begin with it if it names the protocol", async () => {
    const db = await own();
    const port = await wire(db, {}, { tls: PORTS });
    expect((await (await port.pg(CHECKED)).query(ENCRYPTED)).rows).toEqual([{ ssl: false }]);
    expect((await psql(`${port.url}?sslmode=require`, ["select 1"])).stdout).toBe("1\n");
    const direct = await logIn(await directTls(port.port), db.name);
    direct.socket.end(Buffer.concat([query("select 1 from pg_sleep(0.05)"), TERMINATE]));
    expect((await direct.rest()).values).toEqual(["1"]);
    expect((await (await directTls(port.port, [])).rest()).errors).toMatchObject([{ C: "08P01" }]);
    expect((await refusal(port.port, SSL_REQUEST, startup(["user", db.name]))).C).toBe("08P01");
    const garbled = await rawClient(port.port);
    garbled.send(Buffer.alloc(100, 0x16));
    await garbled.rest();
    expect(port.errors).toEqual([]);
  });

  test("with another certificate than the server's, libpq is told to turn binding off", async () => {
    const db = await own();
    const port = await wire(db, {}, { tls: PORTS, upstream: overTls(db) });
    const run = (options) => psql(`${port.url}?${options}`, [ENCRYPTED]);
    expect((await run("sslmode=require")).stderr).toContain("channel_binding=disable");
    expect((await run("sslmode=require&channel_binding=disable")).stdout).toBe("t\n");
    expect((await run("sslmode=disable")).stdout).toBe("t\n");
    expect((await (await port.pg(CHECKED)).query(ENCRYPTED)).rows).toEqual([{ ssl: true }]);
  });

  test("with the server's certificate binding works, and so does a plain cancel request on an open port", async () => {
    const db = await own();
    const { url } = await wire(db, {}, { host: "0.0.0.0", tls: SERVERS, upstream: overTls(db) });
    const running = psql(`${url}?sslmode=require&channel_binding=require`, ["select pg_sleep(50)"]);
    await waiting(db, "PgSleep");
    running.child.kill("SIGINT");
    expect((await running).stderr).toContain("canceling statement due to user request");
    expect((await psql(`${url}?sslmode=disable`, ["select"])).stderr).toContain("needs TLS");
  });
});

test.each([
  ["on an open port", () => ({ host: "0.0.0.0" }), "anyone who can reach"],
  [
    "through a Unix socket",
    (db) => ({ upstream: { host: settings.unix_socket_directories, port: new URL(db.url).port } }),
    "Unix socket",
  ],
  ["with a client certificate", (db) => ({ upstream: overTls(db, PORTS) }), "client certificate"],
])(
  "a login with no challenge is refused %s, and its pipelined query is not run",
  async (_, options, cause) => {
    const db = await own();
    await db.admin(`grant trusted to ${db.name}`);
    const port = await wire(db, {}, { tls: PORTS, ...options(db) });
    const client = await directTls(port.port);
    client.send(startup(["user", db.name, "application_name", "refused"]), query("insert into t values (1)"));
    expect(await client.rest()).toMatchObject({
      types: "E",
      errors: [{ C: "28000", M: expect.stringContaining(cause) }],
    });
    await expect
      .poll(() => db.column("select pid from pg_stat_activity where application_name = 'refused'"))
      .toEqual([]);
    expect([await db.column("select id from t"), port.counts.opened]).toEqual([[], 0]);
  },
);
