// The wire proxy with an interceptor for tests, and a client that sends whatever bytes it is given.
import { execFileSync, spawn } from "node:child_process";
import { createHash, createHmac, pbkdf2Sync } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import pg from "pg";
import { onTestFinished } from "vitest";
import { fieldsOf, int16, int32, message, packet, strings } from "../../src/servers/sql/wire/messages.ts";
import { serveWire } from "../../src/servers/sql/wire/server.ts";
import { until, withUrl } from "./database.ts";

export const query = (text) => message("Q", strings(text));
export const parse = (text, name = "") => message("P", strings(name, text), int16(0));
export const bind = (name = "") => message("B", strings("", name), int16(0), int16(0), int16(0));
export const execute = (rows = 0) => message("E", strings(""), int32(rows));
export const extended = (text) => Buffer.concat([parse(text), bind(), execute()]);
export const copyData = (text) => message("d", Buffer.from(text));
export const [SYNC, FLUSH, COPY_DONE, TERMINATE] = [..."SHcX"].map((type) => message(type));
export const startup = (pairs, minor = 0) => packet(int16(3), int16(minor), strings(...pairs, ""));

/** A port in front of `db`. `hooks` are the parts of an interceptor, or a function of `end` that gives them. */
export async function wire(db, hooks = {}, options = {}) {
  const errors = [];
  const counts = { opened: 0, completed: 0, closed: 0 };
  const serving = await serveWire({
    port: 0,
    host: "127.0.0.1",
    upstream: { connectionString: db.url },
    database: db.name,
    mark: "rowcall.sql_port=on",
    onError: (error) => errors.push(error),
    intercept(end) {
      counts.opened++;
      return {
        rewrite: () => undefined,
        takes: () => false,
        failed: (error) => error,
        completed: () => counts.completed++,
        ready: () => counts.completed++,
        closed: () => counts.closed++,
        ...(typeof hooks === "function" ? hooks(end) : hooks),
      };
    },
    ...options,
  });
  onTestFinished(() => serving.close());
  const port = Number(new URL(serving.url).port);
  const login = { host: "127.0.0.1", port, user: db.name, password: "secret", database: db.name };
  return {
    serving,
    port,
    errors,
    counts,
    url: withUrl(db.url, { port }),
    async pg(config = {}) {
      const client = new pg.Client({ ...login, ...config }).on("error", () => {});
      await client.connect();
      onTestFinished(() => client.end());
      return client;
    },
    raw: async (minor = 0) => logIn(await rawClient(port), db.name, minor),
  };
}

export const rawClient = async (port) => {
  const socket = connect({ port, host: "127.0.0.1", noDelay: true });
  await once(socket, "connect");
  return speakOn(socket);
};

export function speakOn(socket) {
  const inbox = [];
  let unread = Buffer.alloc(0);
  let wake = () => {};
  socket.on("error", () => {}).on("close", () => wake());
  socket.on("data", (chunk) => {
    unread = Buffer.concat([unread, chunk]);
    while (unread.length >= 5 && unread.length > unread.readUInt32BE(1)) {
      const bytes = unread.subarray(0, unread.readUInt32BE(1) + 1);
      inbox.push({ type: String.fromCharCode(bytes[0]), bytes, body: bytes.subarray(5) });
      unread = unread.subarray(bytes.length);
    }
    wake();
  });
  onTestFinished(() => void socket.destroy());
  const client = {
    socket,
    unread: () => unread,
    send: (...parts) => socket.write(Buffer.concat(parts)),
    /** The messages up to the `count`th of a type, or up to the close. */
    async read(type = "Z", count = 1) {
      const taken = [];
      for (let left = count; left > 0; ) {
        if (inbox.length > 0) {
          taken.push(inbox.shift());
          if (type.includes(taken.at(-1).type)) left--;
        } else if (socket.closed) break;
        else await new Promise((resolve) => (wake = resolve));
      }
      const having = (wanted) => taken.filter(({ type }) => type === wanted);
      return {
        messages: taken,
        types: taken.map(({ type }) => type).join(""),
        values: having("D").map(({ body }) => body.toString("utf8", 6)),
        errors: having("E").map(({ bytes }) => fieldsOf(bytes)),
        status: having("Z").at(-1)?.body.toString(),
      };
    },
    rest: () => client.read(""),
    /** Sends messages, and reads up to the next ReadyForQuery. */
    run(...parts) {
      client.send(...parts);
      return client.read();
    },
  };
  return client;
}

/** Logs in by SCRAM. */
export async function logIn(client, name, minor = 0) {
  const challenge = async () => (await client.read("R")).messages.at(-1).body.toString("utf8", 4);
  const hmac = (key, text) => createHmac("sha256", key).update(text).digest();
  client.send(startup(["user", name], minor));
  await challenge();
  const first = "n=,r=nonce";
  client.send(message("p", strings("SCRAM-SHA-256"), int32(first.length + 3), Buffer.from(`n,,${first}`)));
  const second = await challenge();
  const [nonce, salt, rounds] = second.split(",").map((part) => part.slice(2));
  const key = hmac(
    pbkdf2Sync("secret", Buffer.from(salt, "base64"), Number(rounds), 32, "sha256"),
    "Client Key",
  );
  const third = `c=biws,r=${nonce}`;
  const signature = hmac(createHash("sha256").update(key).digest(), [first, second, third].join());
  const proof = key.map((byte, at) => byte ^ signature[at]).toString("base64");
  const { messages } = await client.run(message("p", Buffer.from(`${third},p=${proof}`)));
  return { ...client, key: messages.find(({ type }) => type === "K").body };
}

export function psql(url, commands, input = "") {
  const child = spawn("psql", [url, "-XAtw", ...commands.flatMap((command) => ["-c", command])]);
  const printed = { stdout: "", stderr: "" };
  for (const name of Object.keys(printed)) child[name].on("data", (chunk) => (printed[name] += chunk));
  child.stdin.on("error", () => {}).end(input);
  onTestFinished(() => void child.kill());
  return Object.assign(
    once(child, "close").then(([code]) => ({ code, ...printed })),
    { child },
  );
}

/** Resolves once a session of `db` has this wait event. */
export const waiting = (db, event) =>
  until(() =>
    db.value("select true from pg_stat_activity where datname = $1 and wait_event = $2", [db.name, event]),
  );

/** A self-signed certificate for localhost. */
export function certificate() {
  const folder = mkdtempSync(join(tmpdir(), "rowcall-tls-"));
  const [key, cert] = ["key", "cert"].map((name) => join(folder, name));
  const how = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=localhost";
  execFileSync("openssl", [...how.split(" "), "-keyout", key, "-out", cert], { stdio: "ignore" });
  const pair = { key: readFileSync(key, "utf8"), cert: readFileSync(cert, "utf8") };
  rmSync(folder, { recursive: true });
  return pair;
}
