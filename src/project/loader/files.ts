import { existsSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { pathToFileURL } from "node:url";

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
