import type { Command } from "commander";
import { install } from "../../commands/install.ts";
import { uninstall } from "../../commands/uninstall.ts";
import { settingsOf } from "../support/command.ts";
import { print } from "../support/output.ts";
import { portSettings } from "../support/ports.ts";

export function addInstall(program: Command): void {
  program
    .command("install")
    .description("migrate, install the triggers and register the handlers, then exit")
    .option("--dry-run", "print the SQL instead of running it")
    .action(async ({ dryRun }: { dryRun?: boolean }, command: Command) => {
      const settings = await settingsOf(command);
      const { sql, handlers } = await install({
        ...settings,
        sql: portSettings("sql", {}, settings),
        dryRun,
      });
      if (dryRun) {
        process.stdout.write(sql || "-- Everything is in place.\n");
        return;
      }
      for (const { name, table } of handlers) print(`${name} watches ${table}`);
      if (handlers.length === 0 && !settings.sources?.length)
        print("There are no handlers here, so this install watches no table.");
      else print(sql ? "Installed. Events are kept from now on." : "Everything was already in place.");
    });
}

export function addUninstall(program: Command): void {
  program
    .command("uninstall")
    .description("remove Rowcall's triggers and schemas from the database")
    .option("--force", "do it even though pending events and dead letters will be lost")
    .action(async ({ force }: { force?: boolean }, command: Command) => {
      const removed = await uninstall({ ...(await settingsOf(command)), force });
      print(removed ? "Uninstalled." : "Rowcall is not installed in this database.");
    });
}
