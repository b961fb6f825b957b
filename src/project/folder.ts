import { isObject } from "../core/common/check.ts";
import { messageOf, RowcallError } from "../core/common/errors.ts";
import { displayPath } from "../core/common/paths.ts";
import type { Advice } from "../core/handler/built-in.ts";
import { type ResolvedHandler, resolveHandler } from "../core/handler/resolve.ts";
import {
  assignsExports,
  findSources,
  hasDefaultExport,
  importedBy,
  makesHandler,
  type SourceFile,
} from "./find.ts";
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

/** Why a file does not run as a handler, and what to do if it is one. */
const BECAUSE = {
  subfolder: "it is in a subfolder. Set `subfolders: true` in the config",
  test: "it is named as a test is. Rename it",
  maybe: `it has no default export that Rowcall knows for one. ${NO_DEFAULT}`,
  imported: "a handler imports it, as it would a helper. Export it from a .ts file",
  twin: "another file has its name. Rename it",
};

/** One reading of a folder. Whatever in it looks like a handler either runs or is named in the advice. */
class Folder implements Found {
  readonly handlers: ResolvedHandler[] = [];
  readonly advice: Advice[] = [];
  readonly #files: SourceFile[];
  readonly #loaded = new Map<SourceFile, Exports>();
  readonly #taken: Options[] = [];

  constructor(files: SourceFile[]) {
    this.#files = files;
  }

  async load(): Promise<void> {
    const always = this.#files.filter(({ kind }) => kind === "always");
    for (const file of always) this.#take(file, await this.#import(file));

    if (always.length < this.#files.length) await this.#lookAtOthers(always);
    for (const [file, { named }] of this.#loaded) {
      for (const name of Object.keys(named).filter((name) => this.#holdsMissed(named[name])))
        this.#advise(file, `its export "${name}" does not run. Put it in a list that is the default export.`);
    }
  }

  async #lookAtOthers(always: SourceFile[]): Promise<void> {
    const ofAlways = importedBy(always, this.#files);
    const reasons = new Map<SourceFile, string>();
    for (const file of this.#files) {
      if (file.kind === "always") continue;
      if (file.kind !== "maybe") reasons.set(file, BECAUSE[file.kind]);
      else if (always.some(({ name }) => name === file.name)) reasons.set(file, BECAUSE.twin);
      // Release 0.1 allowed that, and such a helper may hold options for handlers to share.
      else if (ofAlways.has(file) && !file.name.includes("/")) reasons.set(file, BECAUSE.imported);
      else if (!(await this.#takeIfHandler(file))) reasons.set(file, BECAUSE.maybe);
    }

    const imported = importedBy([...this.#loaded.keys()], this.#files);
    for (const [file, reason] of reasons) {
      if (await this.#seemsMissed(file, imported.has(file)))
        this.#advise(
          file,
          `it may be a handler, but does not run, since ${reason}, or start its name with "_".`,
        );
    }
  }

  async #import(file: SourceFile): Promise<unknown> {
    const exports = await importFile(file.path);
    this.#loaded.set(file, exports);
    return exports.main;
  }

  #take(file: SourceFile, main: unknown): void {
    const given = [main].flat() as Options[];
    // A file in a subfolder may have been exported from another, too.
    const isNew = (at: number): boolean =>
      file.kind === "always" || !this.#taken.includes(given[at] as Options);
    this.handlers.push(...resolveFile(file, main).filter((_, at) => isNew(at)));
    this.#taken.push(...given);
  }

  /** Resolves to whether there is no more to say of the file. */
  async #takeIfHandler(file: SourceFile): Promise<boolean> {
    if (!hasDefaultExport(file) && !(assignsExports(file) && makesHandler(file))) return false;
    const main = await this.#import(file).catch((error) => {
      // Release 0.1 never loaded these, so a helper that nothing imports may have been broken all along.
      if (makesHandler(file) || file.name.includes("/")) throw error;
      this.#advise(file, `if it is a handler, it does not run. ${messageOf(error)}`);
    });
    const isMeant = (one: unknown): boolean => isHandler(one) || (isObject(one) && makesHandler(file));
    if ([main].flat().some(isMeant)) this.#take(file, main);
    return true;
  }

  async #seemsMissed(file: SourceFile, isImported: boolean): Promise<boolean> {
    const exportsOne = hasDefaultExport(file) || assignsExports(file);
    if (!isImported) return exportsOne || (makesHandler(file) && file.kind !== "test");
    if (!makesHandler(file)) return false;
    // A handler imports it, so it is safe to load, and its exports tell for certain.
    const exports = await importFile(file.path).catch(() => undefined);
    return !exports || [exports.main, ...Object.values(exports.named)].some((one) => this.#holdsMissed(one));
  }

  #holdsMissed(value: unknown): boolean {
    return [value].flat().some((one) => isHandler(one) && !this.#taken.some((other) => isLike(one, other)));
  }

  #advise({ path }: SourceFile, message: string): void {
    this.advice.push({ code: "handler_passed_over", message: `${displayPath(path)}: ${message}` });
  }
}

export async function loadFolder(path: string, subfolders: boolean): Promise<Found> {
  const folder = new Folder(findSources(path, subfolders));
  await folder.load();
  return folder;
}
