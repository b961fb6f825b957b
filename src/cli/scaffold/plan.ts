import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { packageRoot } from "../../core/common/package.ts";
import type { Assignment } from "../support/env.ts";
import { namingVariables, overlookedUrls, placeOf } from "../support/origin.ts";
import { findConfigFile, type GlobalFlags } from "../support/settings.ts";
import { commandLine } from "./next.ts";
import { candidates, chooseFolder, pathFrom } from "./place.ts";
import { type Build, firstTable, ownerOf, readBuild, readConfig, textOf } from "./survey.ts";

/** What `init` is to write and say. */
export interface Scaffold {
  /** Contents by path. A path that exists is kept as it is. */
  files: Map<string, string>;
  notes: string[];
  /** The flags that the next command needs. */
  args: string[];
}

const template = (path: string): string => readFileSync(join(packageRoot(), "templates", path), "utf8");
const isUsersOwn = (path: string): boolean => existsSync(path) && !textOf(path).includes("`rowcall dev`");

/** Returns the sample handler's path, unless the folder has other handlers. */
function addSample({ files, notes }: Scaffold, folder: string, { language }: Build): string | undefined {
  const present = ownerOf(folder) === "rowcall" ? readdirSync(folder) : [];
  if (present.some((file) => !/^welcome\.(ts|mjs)$/.test(file))) {
    files.set(`${folder}/`, "");
    return undefined;
  }
  const path = `${folder}/${present[0] ?? (language === "js" ? "welcome.mjs" : "welcome.ts")}`;
  const sample = template("handlers/welcome.ts");
  if (!isUsersOwn("schema.sql")) {
    files.set(path, sample).set("schema.sql", template("schema.sql")).set("seed.sql", template("seed.sql"));
    return path;
  }
  // The sample's table and its row may not fit this schema.
  const table = firstTable("schema.sql");
  const adapted = sample
    .replace(/table: ".*"/, () => `table: ${JSON.stringify(table ?? "public.users")}`)
    .replace(/log\.info\(.*\)/, 'log.info("a row was inserted into " + event.table)');
  files.set(path, adapted).set("schema.sql", "");
  if (!table && !existsSync(path)) notes.push(`Set "table" in ${path} to one of your tables.`);
  return path;
}

function addConfig(
  scaffold: Scaffold,
  existing: string | undefined,
  named: string | undefined,
  folder: string | undefined,
  build: Build,
): void {
  const { files, notes, args } = scaffold;
  const path =
    existing ?? named ?? `rowcall.config.${build.language === "js" || build.emits.ts ? "mjs" : "ts"}`;
  const set = existing && readConfig(existing).handlers;
  const isFound = !folder || resolve(folder) === (set || resolve(dirname(path), "handlers"));
  const line = `handlers: ${JSON.stringify(pathFrom(dirname(path), folder ?? "."))},`;
  if (!existing && !named && build.emits.js && build.sourceRoot) {
    notes.push(
      `No config was written, since tsc would compile it from outside ${build.sourceRoot}. To have one, add "${path}" to "exclude" in tsconfig.json, and put this in it:\n  export default { ${line.slice(0, -1)} };`,
    );
  } else {
    const text = template("rowcall.config.ts");
    files.set(path, isFound ? text : text.replace("defineConfig({\n", (start) => `${start}  ${line}\n`));
    if (!existing || isFound) return;
    notes.push(
      `${set ? "Change the handlers in" : "Add this line to"} ${path}${set ? " to this" : ""}, so that every command finds them:\n  ${line}`,
    );
  }
  if (!isFound) args.push("--handlers", folder);
}

function noteDatabase(
  { notes }: Scaffold,
  { envFile }: GlobalFlags,
  namedBy: string | undefined,
  assignments: Assignment[],
): void {
  if (namedBy) {
    notes.push(
      `${namedBy} names your database, so \`rowcall dev\` will put a trigger on the real table and run handlers on its real rows. It will not run schema.sql or seed.sql there.`,
    );
    return;
  }
  const own = ["schema.sql", "seed.sql"].filter(isUsersOwn);
  if (own.length > 0)
    notes.push(`\`rowcall dev\` runs your ${own.join(" and ")} on an embedded database of its own.`);
  notes.push(...overlookedUrls({ by: "variables", envFiles: envFile, assignments }));
}

/** Works out, without writing, what suits the application that is here. `next` is the step to take afterwards. */
export function planScaffold(flags: GlobalFlags, assignments: Assignment[]): Scaffold & { next: string } {
  const scaffold: Scaffold = { files: new Map(), notes: [], args: [] };
  const { files, notes, args } = scaffold;
  const configFile = flags.config ? [flags.config].find(existsSync) : findConfigFile();
  const config = configFile ? readConfig(configFile) : undefined;
  const named = flags.handlers ?? (process.env.ROWCALL_HANDLERS || undefined);
  const configured = typeof config?.handlers === "string" ? pathFrom(".", config.handlers) : undefined;
  const build = readBuild(
    [named ?? configured ?? [], candidates()].flat().filter((path) => ownerOf(path) === "rowcall"),
  );

  // What the config names is Rowcall's, however its files look.
  const hasOwn =
    !named && (config?.handlers === true || (configured && ownerOf(configured) === "application"));
  const folder = hasOwn ? undefined : chooseFolder(named ?? configured, build.sourceRoot);
  if (folder && !named && !configured && ownerOf("handlers") === "application")
    notes.push(
      `handlers/ holds files that look like your application's own, so Rowcall's handlers go in ${folder}/.`,
    );
  if (named && build.emits.ts && build.sourceRoot && pathFrom(build.sourceRoot, named).startsWith(".."))
    notes.push(
      `${folder}/ is outside ${build.sourceRoot}. If tsc compiles it, add it to "exclude" in tsconfig.json.`,
    );

  const sample = folder && addSample(scaffold, folder, build);
  addConfig(scaffold, configFile, flags.config, folder, build);
  // A new tsconfig.json would change how frameworks and editors treat the application's files.
  if (build.language === "none" || existsSync("tsconfig.json"))
    files.set("tsconfig.json", template("tsconfig.json"));
  files.set(".gitignore", "node_modules/\n.env\n");

  const [variable] = namingVariables();
  const inConfig = config?.namesDatabase ? configFile : undefined;
  const namedBy = flags.databaseUrl ? "--database-url" : variable ? placeOf(variable, assignments) : inConfig;
  noteDatabase(scaffold, flags, namedBy, assignments);
  if (existsSync(".gitignore") && !/^\s*(\*\*\/|\/|\*)?\.env\*?\s*$/m.test(textOf(".gitignore")))
    notes.push("Add .env to .gitignore before you put a password in it.");

  if (flags.config) args.push("--config", flags.config);
  for (const file of flags.envFile ?? []) args.push("--env-file", file);
  if (flags.databaseUrl) args.push("--database-url", "URL");
  const next =
    namedBy && sample
      ? `set "table" in ${sample}, and see what would be installed: ${commandLine(["install", "--dry-run", ...args])}`
      : commandLine(["dev", ...args]);
  return { ...scaffold, next };
}
