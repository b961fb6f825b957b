import Module from "node:module";
import { dirname, isAbsolute, resolve } from "node:path";
import { isPackageFile } from "../../core/common/paths.ts";

const seen = new Set<string>();
let listener: ((path: string) => void) | undefined;

/** Calls back with each file of the project that is imported from now on, even if it fails to load. */
export function onImport(given: (path: string) => void): void {
  listener = given;
}

export function noteImport(path: string): void {
  if (!listener || seen.has(path) || !isAbsolute(path) || isPackageFile(path)) return;
  seen.add(path);
  listener(path);
}

/** An import that leads nowhere may be mended by making its file. */
export function noteMissing(path: string): void {
  for (const candidate of [path, `${path.replace(/\.js$/, "")}.ts`]) noteImport(candidate);
}

export function noteRequire(specifier: string, from: string): void {
  if (!listener || isPackageFile(from)) return;
  try {
    noteImport(Module.createRequire(from).resolve(specifier));
  } catch {
    // The require itself will say what is wrong.
    if (specifier.startsWith(".")) noteMissing(resolve(dirname(from), specifier));
  }
}

/** For the loaders that have no hooks, but keep their modules in Node's cache. */
export function noteCached(): void {
  if (listener) Object.keys(Module.createRequire(resolve("package.json")).cache).forEach(noteImport);
}
