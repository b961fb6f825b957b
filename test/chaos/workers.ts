import { spawn } from "node:child_process";
import { once } from "node:events";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

/** One `rowcall run`, started again whenever it dies, as a supervisor would. */
export class Supervised {
  /** Exits that no fault asked for, with the last of the output. */
  surprises = [];
  #child;
  #ending = false;
  #done;

  constructor(url) {
    process.on("exit", () => this.kill());
    this.#done = this.#supervise(url);
  }

  async #supervise(url) {
    while (!this.#ending) {
      const args = [here("../../dist/src/cli/main.js"), "run", "--config", here("rowcall.config.ts")];
      this.#child = spawn(process.execPath, args, {
        env: { ...process.env, DATABASE_URL: url },
        stdio: ["ignore", "pipe", "pipe"],
      });
      let [output, started] = ["", false];
      for (const stream of [this.#child.stdout, this.#child.stderr]) {
        stream.on("data", (text) => {
          started ||= text.includes("Watching");
          output = (output + text).slice(-2000);
        });
      }
      const [, signal] = await once(this.#child, "close");
      // A worker that cannot reach Postgres as it starts exits 1 by design.
      if (signal !== "SIGKILL" && started) this.surprises.push(output);
      await setTimeout(100);
    }
  }

  kill() {
    this.#child.kill("SIGKILL");
  }

  async freeze(ms) {
    const child = this.#child;
    child.kill("SIGSTOP");
    await setTimeout(ms);
    child.kill("SIGCONT");
  }

  async end() {
    this.#ending = true;
    this.kill();
    await this.#done;
  }
}
