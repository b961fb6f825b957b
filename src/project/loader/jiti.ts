import { readFileSync } from "node:fs";
import { createJiti } from "jiti";
import { isEsm } from "./files.ts";
import { entryPoints } from "./own-package.ts";

/**
 * Loads a file as release 0.1 did, which allows what tsx does not: top-level await in a CommonJS project, say, or
 * `module.exports` in an ES module. It uses the modules that are loaded already, so they are still shared.
 */
export async function load(path: string, afterTsx: boolean): Promise<unknown> {
  // CommonJS modules are in the cache that jiti reads. ES modules have to be asked of Node.
  const tryNative = afterTsx && isEsm(path);
  const jiti = createJiti(path, {
    alias: entryPoints(),
    sourceMaps: true,
    jsx: true,
    ...(tryNative && { tryNative }),
  });
  if (!tryNative) return jiti.import(path);
  return jiti.evalModule(readFileSync(path, "utf8"), { filename: path, async: true, forceTranspile: true });
}
