// Node's module hooks, for what Rowcall adds to tsx. On older versions of Node they run in a thread of their own.
import type { LoadFnOutput, LoadHookContext, ResolveHookContext } from "node:module";
import { fileURLToPath, pathToFileURL } from "node:url";
import type { MessagePort } from "node:worker_threads";
import { isPackageFile } from "../../core/common/paths.ts";

export interface HookData {
  entryPoints: Record<string, string>;
  /** Is told the path of each of the project's files, before it is compiled. */
  port: Pick<MessagePort, "postMessage">;
}

type Loaded = LoadFnOutput | Promise<LoadFnOutput>;

let data: HookData;

export function initialize(given: HookData): void {
  data = given;
}

export function resolve<Resolved>(
  specifier: string,
  context: ResolveHookContext,
  next: (specifier: string, context: ResolveHookContext) => Resolved,
): Resolved {
  const own = Object.hasOwn(data.entryPoints, specifier) && context.conditions.includes("import");
  return next(own ? pathToFileURL(data.entryPoints[specifier] as string).href : specifier, context);
}

/** Whether code uses a name that it neither declares nor tests for. */
function lacks(code: string, name: string): boolean {
  const knows = [
    `\\b(const|let|var|function|import|as|typeof)\\s+${name}\\b`,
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
  const from = `data:text/javascript,${encodeURIComponent(values)}`;
  return { ...loaded, source: `${code}\n;import { ${names.join(", ")} } from "${from}";` };
}

export function load(
  url: string,
  context: LoadHookContext,
  next: (url: string, context: LoadHookContext) => Loaded,
): Loaded {
  if (!url.startsWith("file:") || isPackageFile(url)) return next(url, context);
  data.port.postMessage(fileURLToPath(url));
  const loaded = next(url, context);
  return "then" in loaded
    ? loaded.then((result) => withCommonJsNames(url, result))
    : withCommonJsNames(url, loaded);
}
