import { existsSync, readdirSync, readFileSync, realpathSync, statSync } from "node:fs";
import { basename, join, posix } from "node:path";
import { RowcallError } from "../core/common/errors.ts";
import { displayPath } from "../core/common/paths.ts";

/** A source file in the handlers' folder or below it. */
export interface SourceFile {
  path: string;
  /** Its path within the folder, without the extension: the name of its handler. */
  name: string;
  /** "always" must export a handler. "maybe" is loaded to see. The rest are not loaded, for the reason that they name. */
  kind: "always" | "maybe" | "subfolder" | "test";
  /** The name of the handlers' folder. */
  folder: string;
  text: string;
}

export const SOURCE = /\.([cm]?[jt]s|[jt]sx)$/;
const HIDDEN = /^[_.]|^node_modules$|\.d\.([^.]+\.)?[cm]?ts$/;
const TEST = /\.(test|spec)\./;

function kindOf(within: string, subfolders: boolean): SourceFile["kind"] {
  if (TEST.test(posix.basename(within))) return "test";
  if (within.includes("/")) return subfolders ? "maybe" : "subfolder";
  // Release 0.1 took any other extension for a helper's, with no "_" before its name.
  return /\.m?[jt]s$/.test(within) ? "always" : "maybe";
}

/** What cannot be read is an error only if it might have been loaded. */
function orSkipped<Result>(matters: boolean, otherwise: Result, read: () => Result): Result {
  try {
    return read();
  } catch (error) {
    if (matters) throw error;
    return otherwise;
  }
}

/** The paths of the source files below a folder. A link is followed, unless it leads back to a folder that it is in. */
function walk(folder: string, subfolders: boolean, above: string[] = []): string[] {
  const real = realpathSync(folder);
  if (above.includes(real)) return [];
  return readdirSync(folder)
    .filter((name) => !HIDDEN.test(name))
    .sort()
    .flatMap((name) => {
      const path = join(folder, name);
      if (!orSkipped(false, false, () => statSync(path).isDirectory()))
        return SOURCE.test(name) ? [name] : [];
      const below = orSkipped(subfolders, [], () => walk(path, subfolders, [...above, real]));
      return below.map((within) => `${name}/${within}`);
    });
}

export function findSources(folder: string, subfolders: boolean): SourceFile[] {
  if (!existsSync(folder) || !statSync(folder).isDirectory()) {
    throw new RowcallError(
      "no_handlers",
      `There is no folder ${displayPath(folder)}. Run \`rowcall init\` to make one, or name yours with --handlers.`,
    );
  }
  return walk(folder, subfolders).map((within) => {
    const [path, kind] = [join(folder, within), kindOf(within, subfolders)];
    const text = orSkipped(kind === "maybe", "", () => readFileSync(path, "utf8"));
    return { path, name: within.replace(SOURCE, ""), kind, folder: basename(folder), text };
  });
}

// A file that is not loaded can only be judged by its text.

export const hasDefaultExport = ({ text }: SourceFile): boolean =>
  /\bexport\s+default\b|\bexport\s*\{[^}]*\bdefault\b|\bexport\s*=|\bexports\.default\b/.test(text);

/** A script may do this too, and is not run to find out. */
export const assignsExports = ({ text }: SourceFile): boolean => /\bmodule\.exports\s*=/.test(text);

/** Other frameworks have a `defineHandler` too. */
export const makesHandler = ({ text }: Pick<SourceFile, "text">): boolean =>
  (/\bdefineHandler\b/.test(text) && /["']rowcall["']/.test(text)) ||
  /["']rowcall\/handlers["']/.test(text) ||
  (/\btable\s*:/.test(text) && /\bhandle(Batch)?\s*[(:,]/.test(text));

const IMPORT = /\b(?:from|import|require)\s*\(?\s*["']([^"'\n]+)["']/g;
const TYPE_IMPORT = /\b(?:import|export)\s+type\b[^"'=;]*["'][^"'\n]+["']/g;
const stem = (path: string): string => path.replace(SOURCE, "").replace(/\/(index)?$/, "");

/** Those of the files that some of them import, directly or through others. */
export function importedBy(roots: readonly SourceFile[], files: readonly SourceFile[]): Set<SourceFile> {
  const [reached, imported] = [new Set(roots), new Set<SourceFile>()];
  // Where an alias leads is not known, so it must end with the folder's name and the file's.
  const targets = files.map((file) => ({
    file,
    own: stem(file.name),
    ending: `/${stem(`${file.folder}/${file.name}`)}`,
  }));
  for (const { name, text } of reached) {
    for (const [, specifier = ""] of text.replace(TYPE_IMPORT, "").matchAll(IMPORT)) {
      const isRelative = specifier.startsWith(".");
      const path = stem(isRelative ? posix.join(posix.dirname(name), specifier) : specifier);
      for (const { file, own, ending } of targets) {
        if (isRelative ? path !== own : !path.endsWith(ending)) continue;
        reached.add(file);
        imported.add(file);
      }
    }
  }
  return imported;
}
