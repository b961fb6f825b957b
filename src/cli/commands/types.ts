import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Command } from "commander";
import { generateTypes } from "../../commands/types/generate.ts";
import { RowcallError } from "../../core/common/errors.ts";
import { displayPath } from "../../core/common/paths.ts";
import type { Config } from "../../project/config.ts";
import { settingsOf } from "../support/command.ts";
import { readText } from "../support/env.ts";
import { print } from "../support/output.ts";

export const defaultTypesFile = ({ handlers }: Config): string =>
  join(typeof handlers === "string" ? handlers : "handlers", "tables.d.ts");

const holds = (file: string, text: string): boolean =>
  existsSync(file) && readText(file).replaceAll("\r\n", "\n") === text;

/** Resolves to whether the file had to change. It never replaces one that it did not make. */
export async function writeTypes(config: Config, file: string): Promise<boolean> {
  const text = await generateTypes(config);
  if (holds(file, text)) return false;
  if (existsSync(file) && !/^\s*$|declare module "rowcall"/.test(readText(file))) {
    throw new RowcallError(
      "file_exists",
      `${displayPath(file)} was not made by \`rowcall types\`. Delete it, or name another file with --out.`,
    );
  }
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, text);
  return true;
}

export function addTypes(program: Command): void {
  program
    .command("types")
    .description("generate row types from the database")
    .option("--out <file>", "where to write them, or - for standard output (default: handlers/tables.d.ts)")
    .option("--check", "write nothing, and exit 1 if the file is out of date")
    .action(async ({ out, check }: { out?: string; check?: boolean }, command: Command) => {
      if (out === "-" && check) command.error("--check needs a file to compare with, not --out -.");
      const settings = await settingsOf(command);
      if (out === "-") return void process.stdout.write(await generateTypes(settings));
      const file = out ?? defaultTypesFile(settings);
      if (check && !holds(file, await generateTypes(settings))) {
        throw new RowcallError(
          "types_out_of_date",
          `${displayPath(file)} does not match the database. Run \`rowcall types${out ? ` --out ${out}` : ""}\`.`,
        );
      }
      print(
        !check && (await writeTypes(settings, file))
          ? `Wrote ${displayPath(file)}.`
          : `${displayPath(file)} is up to date.`,
      );
    });
}
