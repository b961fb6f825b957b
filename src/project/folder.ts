import { isObject } from "../core/common/check.ts";
import { messageOf, RowcallError } from "../core/common/errors.ts";
import { displayPath } from "../core/common/paths.ts";
import type { Advice } from "../core/handler/built-in.ts";
import { type ResolvedHandler, resolveHandler } from "../core/handler/resolve.ts";
import { findSources, hasMainExport, isImported, makesHandler, type SourceFile } from "./find.ts";
import { type Exports, importFile } from "./loader/import.ts";

/** Handlers, and what was passed over in finding them. */
export interface Found {
  handlers: ResolvedHandler[];
  advice: Advice[];
}

const NO_DEFAULT =
  "Write `export default defineHandler({ … })`, or `export default [first, second]` with a name for each";

type Options = Record<string, unknown>;

const isHandler = (value: unknown): value is Options =>
  isObject(value) && "table" in value && ("handle" in value || "handleBatch" in value);

/** As when one was made by spreading the other. */
const isLike = (one: Options, other: Options): boolean =>
  ["table", "handle", "handleBatch"].every((option) => one[option] === other[option]);

function resolveFile(file: SourceFile, main: unknown): ResolvedHandler[] {
  const path = displayPath(file.path);
  const fail = (problem: string): never => {
    throw new RowcallError("invalid_handler", `${path}: ${problem}`);
  };
  if (isObject(main)) return [resolveHandler(main, { path, name: file.name })];
  if (!Array.isArray(main)) {
    return fail(
      `it has no handler as its default export. ${NO_DEFAULT}, or start the file's name with "_" if it is a helper.`,
    );
  }
  return Array.from(main, (given, at) => {
    if (!isObject(given))
      fail(`item ${at + 1} of its list is not a handler. Make it with defineHandler({ … }).`);
    // A name made from its place would pass its events to a neighbour when the list changed.
    if (given.name === undefined) fail(`item ${at + 1} of its list needs a "name", as each in a list does.`);
    return resolveHandler(given, { path: `${path} (${given.name})`, name: given.name });
  });
}

/** Why a file that looks like a handler's was not loaded, and what to do about it. */
const PASSED_OVER = {
  subfolder:
    'it is in a subfolder. Set `subfolders: true` in the config, or start its name or its folder\'s with "_"',
  test: 'it is named as a test is. Rename it, or start its name with "_"',
  maybe: `it has no default export. ${NO_DEFAULT}, or start its name with "_"`,
};

/** Loads the handlers in a folder. Whatever else in it looks like one is named in the advice. */
export async function loadFolder(folder: string, subfolders: boolean): Promise<Found> {
  const files = findSources(folder, subfolders);
  const found: Found = { handlers: [], advice: [] };
  const passOver = ({ path }: SourceFile, what: string): void =>
    void found.advice.push({ code: "handler_passed_over", message: `${displayPath(path)}: ${what}.` });
  const loaded = new Map<SourceFile, Exports>();
  const taken: Options[] = [];
  const take = (file: SourceFile, main: unknown, runsAlready = (_given: Options) => false): void => {
    const given = [main].flat() as Options[];
    found.handlers.push(...resolveFile(file, main).filter((_, at) => !runsAlready(given[at] as Options)));
    taken.push(...given);
  };

  for (const file of files.filter(({ kind }) => kind === "always")) {
    const exports = await importFile(file.path);
    loaded.set(file, exports);
    take(file, exports.main);
  }
  for (const file of files) {
    if (file.kind === "always") continue;
    if (file.kind !== "maybe" || !hasMainExport(file)) {
      const exportsOne = makesHandler(file) && (file.kind !== "test" || hasMainExport(file));
      if (exportsOne && !isImported(file, files))
        passOver(file, `it looks like a handler, but does not run, since ${PASSED_OVER[file.kind]}`);
      continue;
    }
    const exports = await importFile(file.path).catch((error) => {
      if (makesHandler(file) || subfolders) throw error;
      passOver(file, `if it is a handler, it does not run. ${messageOf(error).replace(/\.$/, "")}`);
    });
    if (!exports) continue;
    loaded.set(file, exports);
    const imported = isImported(file, files);
    if (![exports.main].flat().some(isHandler) && (imported || !makesHandler(file))) continue;
    // Another file may have exported this handler, or a copy of it, as its own.
    take(file, exports.main, (one) =>
      taken.some((other) => one === other || (imported && isLike(one, other))),
    );
  }
  for (const [file, { named }] of loaded) {
    for (const [name, value] of Object.entries(named)) {
      if ([value].flat().some((one) => isHandler(one) && !taken.some((other) => isLike(one, other))))
        passOver(file, `its export "${name}" does not run. Put it in a list that is the default export`);
    }
  }
  return found;
}
