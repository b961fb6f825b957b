// `npm start`: the database, the worker, and a prompt that plays your phone.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import pg from "pg";
import { pino } from "pino";
import { startWorker } from "rowcall";
import { startDatabase } from "rowcall/testing";
import { pretendTwilio } from "./stand-in.ts";

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));
const { env, stdin, stdout } = process;
const stopper = new AbortController();
const { signal } = stopper;
for (const name of ["SIGINT", "SIGTERM"]) process.on(name, () => stopper.abort());

const standIn = env.TWILIO_ACCOUNT_SID && env.TWILIO_AUTH_TOKEN ? undefined : await pretendTwilio();
if (standIn) {
  standIn.onSend = ({ sid, body }) => {
    console.log(body.replace(/(?!\n)\p{Cc}/gu, "\ufffd"));
    void standIn.update(sid, { status: "delivered" });
  };
}
const embedded = env.DATABASE_URL
  ? undefined
  : await startDatabase({ directory: here(standIn ? ".rowcall/stand-in" : ".rowcall/live") });
const pool = new pg.Pool({ connectionString: embedded?.url ?? env.DATABASE_URL });
// `pool.end` resolves before its connections have closed, so one may still hear Postgres shut down.
pool.on("error", () => {});
await pool.query(readFileSync(here("schema.sql"), "utf8"));

const { default: config } = await import("./rowcall.config.ts");
const webhooks = { ...config.webhooks, host: standIn && "127.0.0.1" };
const logger = pino({ level: standIn ? "warn" : "info" }, process.stderr);
const worker = await startWorker({ ...config, webhooks, pool, handlers: here("handlers"), logger });
const idle = (): Promise<unknown> => Promise.race([worker.idle(), signal.aborted || once(signal, "abort")]);

if (standIn) {
  await idle();
  const prompt = createInterface({
    input: stdin,
    output: stdin.isTTY ? stdout : undefined,
    prompt: "text> ",
    signal,
  });
  if (stdin.isTTY) prompt.prompt();
  for await (const body of prompt) {
    await standIn.receive({ from: "+15005550001", to: "+15005550006", body });
    await idle();
    if (signal.aborted) break;
    if (stdin.isTTY) prompt.prompt();
  }
} else {
  logger.info("Text your Twilio number. Ctrl-C stops the bot.");
  if (!signal.aborted) await once(signal, "abort");
}
await worker.stop();
await Promise.all([pool.end(), standIn?.close()]);
await embedded?.close();
