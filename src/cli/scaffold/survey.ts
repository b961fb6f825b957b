// What `init` learns of the folder that it runs in. It reads text and imports nothing, since importing one of
// the application's files could start its server.
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { dirname, join, normalize, resolve } from "node:path";
import { makesHandler, SOURCE } from "../../project/find.ts";
import { isFile } from "../support/env.ts";

const SKIPPED = /^\.|^(node_modules|dist|build|coverage)$|\.d\.ts$/;

export const textOf = (path: string): string => (isFile(path) ? readFileSync(path, "utf8") : "");

/** A JavaScript or JSON file without its comments. Strings are matched too, since a glob or a URL looks like one. */
const codeOf = (path: string): string =>
  textOf(path).replace(/("(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')|\/\/.*|\/\*[\s\S]*?\*\//g, "$1");

function filesIn(folder: string, depth: number): string[] {
  try {
    return readdirSync(folder, { withFileTypes: true })
      .filter(({ name }) => !SKIPPED.test(name))
      .flatMap((entry) => {
        const path = join(folder, entry.name);
        return !entry.isDirectory() ? [path] : depth > 0 ? filesIn(path, depth - 1) : [];
      });
  } catch {
    // Such as a container's data folder, which this user may not read.
    return [];
  }
}

const isHandler = (path: string): boolean => SOURCE.test(path) && makesHandler({ text: codeOf(path) });

/** Whose files a folder holds. */
export function ownerOf(folder: string): "nobody" | "rowcall" | "application" {
  if (existsSync(folder) && !statSync(folder).isDirectory()) return "application";
  const files = filesIn(folder, 3).filter((path) => !path.endsWith(".md"));
  return files.length === 0 ? "nobody" : files.some(isHandler) ? "rowcall" : "application";
}

/** What a config file's text shows. `handlers` is a folder, or true if they are given in some other way. */
export function readConfig(path: string): { handlers?: string | true; namesDatabase: boolean } {
  const code = codeOf(path);
  const folder = /\bhandlers["']?\s*:\s*["'`]([^"'`$]+)["'`]\s*[,}\n]/.exec(code)?.[1];
  return {
    handlers: folder
      ? resolve(dirname(path), folder)
      : /[{,]\s*["']?handlers["']?\s*[:,}]/.test(code) || undefined,
    namesDatabase: /[{,]\s*["']?(databaseUrl|pool)["']?\s*[:,}]/.test(code),
  };
}

export interface Build {
  /** "none" if there is no application here yet. */
  language: "none" | "js" | "ts";
  /** Where the sources that tsconfig.json compiles are, if they have a folder of their own. */
  sourceRoot?: string;
  /** Whether tsc may write output for a file in the root. One outside `sourceRoot` fails it, or moves all its output. */
  emits: { ts: boolean; js: boolean };
}

/** How the application is built. The files in `ownFolders` are Rowcall's, and do not count. */
export function readBuild(ownFolders: readonly string[]): Build {
  if (!existsSync("tsconfig.json")) {
    const sources = filesIn(".", 2).filter(
      (path) =>
        SOURCE.test(path) &&
        !/\.config\.\w+$/.test(path) &&
        !ownFolders.some((folder) => resolve(path).startsWith(join(resolve(folder), "/"))),
    );
    const isJs =
      existsSync("jsconfig.json") || (sources.length > 0 && !sources.some((path) => /tsx?$/.test(path)));
    return { language: isJs ? "js" : sources.length > 0 ? "ts" : "none", emits: { ts: false, js: false } };
  }
  const code = codeOf("tsconfig.json");
  const rootDir = normalize(/"rootDir"\s*:\s*"([^"]*)"/.exec(code)?.[1] ?? "src");
  const emits = !/"noEmit"\s*:\s*true/.test(code);
  const takesAll =
    !/"(include|files)"\s*:/.test(code) || /"include"\s*:\s*\[[^\]]*"(\.\/)?(\*|\.?")/.test(code);
  const sourceRoot = existsSync(rootDir) && !/^\.(\.|\/?$)/.test(rootDir) ? rootDir : undefined;
  // For TypeScript, `include` is not trusted: the build may use another tsconfig, as Nest's does.
  return {
    language: "ts",
    sourceRoot,
    emits: { ts: emits, js: emits && takesAll && /"(allowJs|checkJs)"\s*:\s*true/.test(code) },
  };
}

/** The first table that an SQL file makes, as it is written there. */
export const firstTable = (path: string): string | undefined =>
  /\bcreate\s+table\s+(?:if\s+not\s+exists\s+)?((?:"[^"]+"|[^\s(";])+)/i.exec(
    textOf(path).replace(/--.*|\/\*[\s\S]*?\*\//g, ""),
  )?.[1];
