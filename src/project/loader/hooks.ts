// Node's module hooks, for what Rowcall adds to tsx. On older versions of Node they run in a thread of their own.
import { readFileSync, statSync } from "node:fs";
import type { LoadFnOutput, LoadHookContext, ResolveFnOutput, ResolveHookContext } from "node:module";
import { fileURLToPath, pathToFileURL } from "node:url";
import type { MessagePort } from "node:worker_threads";
import { isPackageFile } from "../../core/common/paths.ts";
import { bridge } from "./interop.ts";

export interface HookData {
  entryPoints: Record<string, string>;
  /** Is told the path of each of the project's files, before it is compiled. */
  port: Pick<MessagePort, "postMessage">;
}

type Later<Result> = Result | Promise<Result>;

let data: HookData;
/** What each bridge imports. tsx gives URLs that it cannot resolve a second time. */
const beyondBridges = new Map<string, ResolveFnOutput>();

export function initialize(given: HookData): void {
  data = given;
}

/** Node's hooks give promises in a thread of their own, and plain results otherwise. */
const andThen = <Result extends object>(
  result: Later<Result>,
  next: (result: Result) => Result,
): Later<Result> => (result instanceof Promise ? result.then(next) : next(result));

const asUrl = (source: string): string => `data:text/javascript,${encodeURIComponent(source)}`;
const isProjectFile = (url: string): boolean => url.startsWith("file:") && !isPackageFile(url);

function bridged(specifier: string, parent: string, resolved: ResolveFnOutput): ResolveFnOutput {
  const { url, format } = resolved;
  // Node may not have looked yet at a .js file in a package with no "type".
  const isCommonJs = format ? format.startsWith("commonjs") : url.startsWith("file:") && url.endsWith(".js");
  if (!isCommonJs || !statSync(new URL(parent), { throwIfNoEntry: false })?.isFile()) return resolved;
  const source = bridge(readFileSync(new URL(parent), "utf8"), specifier, `beyond:${url}`);
  if (!source) return resolved;
  beyondBridges.set(`beyond:${url}`, { ...resolved, shortCircuit: true });
  return { url: asUrl(source), format: "module", shortCircuit: true };
}

export function resolve(
  specifier: string,
  context: ResolveHookContext,
  next: (specifier: string, context: ResolveHookContext) => Later<ResolveFnOutput>,
): Later<ResolveFnOutput> {
  const { conditions, parentURL = "" } = context;
  if (![...conditions].includes("import")) return next(specifier, context);
  const beyond = beyondBridges.get(specifier);
  if (beyond) return beyond;
  if (Object.hasOwn(data.entryPoints, specifier))
    return next(pathToFileURL(data.entryPoints[specifier] as string).href, context);
  if (!isProjectFile(parentURL)) return next(specifier, context);
  return andThen(next(specifier, context), (resolved) => bridged(specifier, parentURL, resolved));
}

/** Whether code uses a name that it neither declares nor tests for. */
function lacks(code: string, name: string): boolean {
  const knows = [
    `\\b(const|let|var|function|typeof)\\s+${name}\\b`,
    `\\b(import|as)\\s+${name}\\s*(,|\\}|from\\b)`,
    `\\b${name}\\s*=(?!=)`,
    `[{,:]\\s*${name}\\s*(,[^{}()]*)?\\}\\s*(=(?!=)|from\\b)`,
  ];
  return new RegExp(`(?<![\\w$.])${name}\\b`).test(code) && !new RegExp(knows.join("|")).test(code);
}

/** Release 0.1 gave ES modules CommonJS's three names. They are imported at the end, so that no line moves. */
function withCommonJsNames(url: string, loaded: LoadFnOutput): LoadFnOutput {
  const { format, source } = loaded;
  if (!source || !format?.startsWith("module")) return loaded;
  const code = typeof source === "string" ? source : new TextDecoder().decode(source as ArrayBuffer);
  const names = ["require", "__dirname", "__filename"].filter((name) => lacks(code, name));
  if (names.length === 0) return loaded;
  const values = `import { createRequire } from "node:module"; import { dirname } from "node:path";
    export const __filename = ${JSON.stringify(fileURLToPath(url))};
    export const __dirname = dirname(__filename), require = createRequire(__filename);`;
  return { ...loaded, source: `${code}\n;import { ${names.join(", ")} } from "${asUrl(values)}";` };
}

export function load(
  url: string,
  context: LoadHookContext,
  next: (url: string, context: LoadHookContext) => Later<LoadFnOutput>,
): Later<LoadFnOutput> {
  if (!isProjectFile(url)) return next(url, context);
  // tsx may have put a query into the path.
  data.port.postMessage(fileURLToPath(url).replace(/\?tsx-.*/, ""));
  return andThen(next(url, context), (loaded) => withCommonJsNames(url, loaded));
}
