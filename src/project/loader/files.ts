import { existsSync, readFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { pathToFileURL } from "node:url";

/** A path as the user would type it. */
export function displayPath(path: string): string {
  const near = relative(process.cwd(), path);
  return near.startsWith("..") ? path : near || ".";
}

/** Whether a path or a file URL is in an installed package. */
export const isPackageFile = (path: string): boolean => /[/\\]node_modules[/\\]/.test(path);

/** Whether Node runs a file as an ES module, by its extension or else by the nearest package.json. */
export function isEsm(path: string): boolean {
  if (/\.[cm][jt]s$/.test(path)) return /\.m[jt]s$/.test(path);
  for (let folder = dirname(path); ; folder = dirname(folder)) {
    const manifest = join(folder, "package.json");
    if (existsSync(manifest)) return JSON.parse(readFileSync(manifest, "utf8").trim()).type === "module";
    if (folder === dirname(folder)) return false;
  }
}

/** Node's own import, which bundlers leave alone. */
export const importNatively = <Exports>(path: string): Promise<Exports> =>
  import(/* webpackIgnore: true */ /* turbopackIgnore: true */ /* @vite-ignore */ pathToFileURL(path).href);
