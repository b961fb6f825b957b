import { spawn } from "node:child_process";
import { once } from "node:events";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { PATIENCE_MS } from "./wait.ts";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

/** Starts a command of the built CLI, with the handlers as they are in a release. */
export function rowcall(command, url, release, options) {
  const args = [here("../../dist/src/cli/main.js"), command, "--config", here("rowcall.config.ts")];
  const child = spawn(process.execPath, args, {
    env: { ...process.env, DATABASE_URL: url, CHAOS_RELEASE: String(release) },
    stdio: ["ignore", "pipe", "pipe"],
    ...options,
  });
  const running = { child, tail: "", closed: once(child, "close") };
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (text) => {
      running.tail = (running.tail + text).slice(-2000);
    });
  }
  return running;
}

/** Runs `rowcall install` until it works, since a fault may strike it too. */
export async function install(url, release, signal) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    const running = rowcall("install", url, release, { signal, killSignal: "SIGKILL" });
    const [code] = await running.closed;
    if (code === 0) return;
    if (Date.now() > deadline) throw new Error(`The install has failed for two minutes: ${running.tail}`);
    await setTimeout(500, undefined, { signal });
  }
}
