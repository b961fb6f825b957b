import Module from "node:module";
import { fileURLToPath } from "node:url";
import { checkOptions, isObject, oneOf } from "../../core/common/check.ts";
import { codeOf, messageOf } from "../../core/common/errors.ts";
import { displayPath } from "../../core/common/paths.ts";
import type { Advice } from "../../core/handler/built-in.ts";
import { importFailed, reasonOf } from "./failure.ts";
import { importNatively, isEsm } from "./files.ts";
import { noteCached, noteImport, noteMissing } from "./imported.ts";
import { ownFile } from "./own-package.ts";
import { testRunner } from "./test-runners.ts";

/** What a file exports, whichever kind of module it is. */
export interface Exports {
  /** The default export, or a CommonJS file's `module.exports`. */
  main: unknown;
  named: Record<string, unknown>;
}

/** The files that jiti has loaded in tsx's place. */
const fallenBack = new Map<string, { module: unknown; advice: Advice }>();

/** What to tell the user about the files that tsx could not load. */
export const loaderAdvice = (): Advice[] => [...fallenBack.values()].map(({ advice }) => advice);

// The loaders are imported by path, so that they stay out of a bundle, which has no handler files to load.
const loader = <Loader>(name: string): Promise<Loader> =>
  importNatively(ownFile(`dist/src/project/loader/${name}.js`));
const withTsx = async (path: string): Promise<unknown> =>
  (await loader<typeof import("./tsx.ts")>("tsx")).load(path);
const withJiti = async (path: string, afterTsx: boolean): Promise<unknown> =>
  (await loader<typeof import("./jiti.ts")>("jiti")).load(path, afterTsx);

const runsTypeScript = Boolean(process.versions.bun || process.versions.deno);

/** jiti keeps even an application's ES modules in CommonJS's cache, where only jiti will look. */
function runsUnderJiti(): boolean {
  const main = process.argv[1];
  if (runsTypeScript || main === undefined) return false;
  return main in Module.createRequire(ownFile("package.json")).cache && isEsm(main);
}

/** Whether the user's own code threw this on purpose, as it would under any loader. */
const isDeliberate = (error: unknown): boolean =>
  error instanceof Error &&
  error.name === "Error" &&
  !codeOf(error) &&
  !/node_modules|node:|[/\\]loader[/\\]/.test(/^\s+at .*/m.exec(error.stack ?? "")?.[0] ?? "node:");

const isUnresolved = (error: unknown): boolean => /MODULE_NOT_FOUND$/.test(codeOf(error) ?? "");
/** Whether tsx stopped before it could come to a mistake in the code. */
const isLimitOfTsx = (error: unknown): boolean =>
  /Top-level await is currently not|needed by esbuild|tsx needs Node/.test(messageOf(error));

async function withFallback(path: string): Promise<unknown> {
  if (fallenBack.has(path)) return fallenBack.get(path)?.module;
  try {
    return await (runsTypeScript ? importNatively(path) : withTsx(path));
  } catch (error) {
    const { url } = Object(error);
    if (isUnresolved(error) && url?.startsWith("file:")) noteMissing(fileURLToPath(url));
    if (isDeliberate(error)) throw error;
    const module = await withJiti(path, true).catch((second) => {
      throw isLimitOfTsx(error) && !isUnresolved(second) ? second : error;
    });
    const message = `${displayPath(path)} was loaded with jiti, which ignores tsconfig.json, since it does not load ${runsTypeScript ? "as it is" : "under tsx"}: ${reasonOf(error).replace(/\s*\n\s*/g, " ")}`;
    fallenBack.set(path, { module, advice: { code: "loaded_with_jiti", message } });
    return module;
  }
}

async function load(path: string): Promise<unknown> {
  const asked = process.env.ROWCALL_LOADER || undefined;
  checkOptions({ ROWCALL_LOADER: asked }, { ROWCALL_LOADER: oneOf("jiti") }, "The environment");
  // In a test, any loader but the runner's would pass the mocks by.
  const runner = asked ? undefined : testRunner();
  noteImport(path);
  const loading = runner
    ? runner.load(path)
    : asked || runsUnderJiti()
      ? withJiti(path, false)
      : withFallback(path);
  return loading
    .catch((error) => Promise.reject(importFailed(path, error, runner?.name)))
    .finally(noteCached);
}

function exportsOf(module: unknown): Exports {
  if (!isObject(module)) return { main: module, named: {} };
  if ("default" in module) {
    const { default: main, ...named } = module;
    // Imported, a file that tsc compiled to CommonJS has all its exports under "default".
    return isObject(main) && "__esModule" in main && main !== module ? exportsOf(main) : { main, named };
  }
  const isModule = "__esModule" in module || Symbol.toStringTag in module;
  // A handler's options may be a file's exports, one by one.
  if (isModule && "table" in module) return { main: { ...module }, named: {} };
  return isModule ? { main: undefined, named: { ...module } } : { main: module, named: {} };
}

/** Loads a user's TypeScript or JavaScript file, with no build step, among the application's own modules. */
export const importFile = async (path: string): Promise<Exports> => exportsOf(await load(path));
