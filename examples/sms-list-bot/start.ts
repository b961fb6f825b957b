// `npm start`: the database, the worker, and a prompt that plays your phone.
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import pg from "pg";
import { pino } from "pino";
import { startWorker } from "rowcall";
import { startDatabase, TwilioStandIn } from "rowcall/testing";

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));
const { env, stdin } = process;
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(0));

const standIn = env.TWILIO_ACCOUNT_SID && env.TWILIO_AUTH_TOKEN ? undefined : await TwilioStandIn.start();
if (standIn) {
  Object.assign(env, { TWILIO_ACCOUNT_SID: standIn.accountSid, TWILIO_AUTH_TOKEN: standIn.authToken });
  Object.assign(env, { TWILIO_API_URL: standIn.url, TWILIO_REGION: "", TWILIO_EDGE: "" });
  standIn.onSend = ({ body }) => console.log(body.replace(/(?!\n)\p{Cc}/gu, "\ufffd"));
}
const embedded = env.DATABASE_URL ? undefined : await startDatabase({ directory: here(".rowcall") });
const pool = new pg.Pool({ connectionString: embedded?.url ?? env.DATABASE_URL });
await pool.query(readFileSync(here("schema.sql"), "utf8"));
const worker = await startWorker({
  pool,
  handlers: here("handlers"),
  logger: pino({ level: "warn" }, process.stderr),
});
await worker.idle();

const prompt = createInterface({
  input: stdin,
  output: stdin.isTTY ? process.stdout : undefined,
  prompt: "text> ",
});
prompt.prompt();
for await (const body of prompt) {
  await pool.query(
    `insert into twilio.message (id, body, "from", "to", direction) values ($1, $2, $3, $4, 'inbound')`,
    [randomUUID(), body, env.MY_NUMBER ?? "+15005550001", env.TWILIO_NUMBER ?? "+15005550006"],
  );
  await worker.idle();
  if (stdin.isTTY) prompt.prompt();
}
await worker.stop();
await Promise.all([pool.end(), standIn?.close()]);
await embedded?.close();
