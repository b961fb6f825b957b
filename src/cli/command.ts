import { type Command, InvalidArgumentError } from "commander";
import { type GlobalFlags, orDevDatabase, readSettings, type Settings } from "./settings.ts";

/** A command's settings. Logs go to standard error unless they are the command's output. */
export async function settingsOf(
  command: Command,
  logTo: NodeJS.WriteStream = process.stderr,
): Promise<Settings> {
  return orDevDatabase(await readSettings(command.optsWithGlobals<GlobalFlags>(), logTo));
}

/** A parser for a flag that takes a whole number. */
export const wholeNumberFlag =
  (min: number, max: number) =>
  (text: string): number => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${min} to ${max}.`);
  };
