import type { Command } from "commander";
import { loggable } from "../../core/common/logger.ts";
import { launch, runOnce } from "../../start/worker.ts";
import { joinDev } from "../dev/in-child.ts";
import { settingsOf } from "../support/command.ts";
import { type PortFlags, portSettings, withPortFlags } from "../support/ports.ts";
import { stopSignal } from "../support/signals.ts";

export function addRun(program: Command): void {
  withPortFlags(program.command("run"), "off")
    .description("install, catch up and stay live")
    .option("--once", "exit when nothing is due")
    .option("--no-install", "change no schema or trigger; fail if a handler is not installed")
    .action(
      async (
        { once, install, ...flags }: PortFlags & { once?: boolean; install: boolean },
        command: Command,
      ) => {
        const serveDev = joinDev();
        const settings = await settingsOf(command, process.stdout);
        const signal = stopSignal(settings.logger);
        // Node would print all of the error's properties, and Postgres puts row values in those.
        process.on("uncaughtException", (error) => {
          settings.logger.fatal(
            { error: loggable(error) },
            "Nothing caught this error, so the worker exits. Look for a missing await.",
          );
          process.exit(1);
        });
        const ports = {
          admin: portSettings("admin", flags, settings),
          api: portSettings("api", flags, settings),
          sql: portSettings("sql", flags, settings),
        };
        const options = { ...settings, ...ports, install, signal };
        try {
          if (once) return await runOnce(options);
          const worker = await launch(options, "startWorker", true);
          serveDev?.(worker, settings);
          if (process.connected) process.send?.("ready");
          await worker.done;
        } catch (error) {
          if (error !== signal.reason) throw error;
        }
      },
    );
}
