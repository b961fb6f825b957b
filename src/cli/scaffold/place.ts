import { join, relative, resolve } from "node:path";
import { RowcallError } from "../../core/common/errors.ts";
import { ownerOf } from "./survey.ts";

/** A path as a config or a command line has it, on any system. */
export const pathFrom = (from: string, path: string): string =>
  relative(resolve(from), resolve(path)).replaceAll("\\", "/") || ".";

/** The folders that `init` may choose by itself, best first. */
export const candidates = (sourceRoot?: string): string[] => [
  ...(sourceRoot ? [] : ["handlers"]),
  ...["rowcall", "rowcall-handlers"].map((name) => pathFrom(".", join(sourceRoot ?? ".", name))),
];

/** The folder for handlers. Every file in it is imported, so it is never one of the application's. */
export function chooseFolder(named: string | undefined, sourceRoot: string | undefined): string {
  const choices = named ? [pathFrom(".", named)] : candidates(sourceRoot);
  const folder =
    [...(named ? [] : ["handlers"]), ...choices].find((path) => ownerOf(path) === "rowcall") ??
    choices.find((path) => ownerOf(path) === "nobody");
  if (folder) return folder;
  throw new RowcallError(
    "folder_in_use",
    `${choices.at(-1)} holds files that do not look like Rowcall's handlers, and Rowcall would import them. Name a new folder with --handlers.`,
  );
}
