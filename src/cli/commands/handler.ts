import type { Command } from "commander";
import { pause, resume } from "../../commands/pause.ts";
import { removeHandler, renameHandler } from "../../commands/retire.ts";
import { settingsOf } from "../support/command.ts";
import { print } from "../support/output.ts";

export function addPause(program: Command): void {
  for (const [name, description, act, done] of [
    ["pause", "stop a handler in every worker; its events are kept", pause, "Paused"],
    ["resume", "let a paused handler go on", resume, "Resumed"],
  ] as const) {
    program
      .command(name)
      .description(description)
      .argument("<handler>")
      .action(async (handler: string, _flags, command: Command) => {
        await act(handler, await settingsOf(command));
        print(`${done} ${handler}.`);
      });
  }
}

export function addHandler(program: Command): void {
  const handler = program.command("handler").description("rename or remove an installed handler");
  handler
    .command("rename")
    .description("have a new name adopt a handler's pending events and dead letters")
    .argument("<old>")
    .argument("<new>")
    .action(async (from: string, to: string, _flags, command: Command) => {
      await renameHandler(from, to, await settingsOf(command));
      print(`${to} has adopted the events of ${from}.`);
    });
  handler
    .command("remove")
    .description("forget a handler, and drop the triggers that only it needed")
    .argument("<name>")
    .option("--table <table>", "forget only this one of its tables")
    .option("--force", "do it even though its pending events and dead letters will be lost")
    .action(async (name: string, { force, table }: { force?: boolean; table?: string }, command: Command) => {
      await removeHandler(name, { ...(await settingsOf(command)), force, table });
      print(table ? `Removed ${table} from ${name}.` : `Removed ${name}.`);
    });
}
