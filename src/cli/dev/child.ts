import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { ignore } from "../../core/common/errors.ts";
import type { PortFlags } from "../support/ports.ts";
import type { GlobalFlags } from "../support/settings.ts";

/** Tells `rowcall run` that `dev` started it, as a channel does not: pm2 gives one too. It names dev's database. */
export const DEV_VARIABLE = "ROWCALL_DEV_DATABASE";

/** The child says that it is `ready`, has `printed` over the prompt, or has `imported` a file. `dev` asks it to `retry`. */
export type Message = "ready" | "printed" | { imported: string } | "retry";

/** Every flag that `dev` passes on. The URLs go in the environment instead, where `ps` does not show them. */
function argumentsOf(flags: GlobalFlags & PortFlags): string[] {
  const passed = {
    "--admin-port": flags.adminPort,
    "--admin-host": flags.adminHost,
    "--api-port": flags.apiPort,
    "--api-host": flags.apiHost,
    "--sql-port": flags.sqlPort,
    "--sql-host": flags.sqlHost,
    "--handlers": flags.handlers,
    "--config": flags.config,
    "--env-file": flags.envFile,
    "--log-level": flags.logLevel,
  };
  return Object.entries(passed).flatMap(([flag, given]) =>
    [given ?? []].flat().flatMap((value) => [flag, String(value)]),
  );
}

interface Listeners {
  printed(): void;
  imported(path: string): void;
  /** It has `crashed` if its worker had started and no one asked it to stop. */
  exited(crashed: boolean): void;
}

/** `rowcall run` in a child process, which is the one sure way to reload every module. */
export class Child {
  readonly #process: ChildProcess;
  readonly #exited: Promise<unknown>;
  #stopping = false;
  /** Resolves to false if it exits before its worker has started. */
  readonly started: Promise<boolean>;

  constructor(flags: GlobalFlags & PortFlags, env: NodeJS.ProcessEnv, on: Listeners) {
    this.#process = fork(process.argv[1] as string, ["run", ...argumentsOf(flags)], {
      env,
      stdio: ["ignore", "inherit", "inherit", "ipc"],
    });
    // A second Ctrl-C ends `dev` at once, and must leave no worker behind.
    const kill = (): void => void this.#process.kill("SIGKILL");
    process.on("exit", kill);
    this.#exited = once(this.#process, "exit").finally(() => process.off("exit", kill));
    this.started = new Promise((resolve) => {
      this.#process.on("message", (message: Message) => {
        if (message === "ready") resolve(true);
        if (message === "printed") on.printed();
        if (typeof message === "object" && typeof message?.imported === "string")
          on.imported(message.imported);
      });
      void this.#exited.then(() => resolve(false));
    });
    void Promise.all([this.started, this.#exited]).then(([started]) =>
      on.exited(started && !this.#stopping && this.#process.exitCode !== 0),
    );
  }

  retryWaitingEvents(): void {
    if (this.#process.connected) this.#process.send("retry" satisfies Message, ignore);
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    if (this.#process.connected) this.#process.disconnect();
    await this.#exited;
  }
}
