import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname } from "node:path";

const manifest = createRequire(import.meta.url).resolve("rowcall/package.json");

/** The folder that holds sql/ and templates/. */
export const PACKAGE_ROOT: string = dirname(manifest);
export const VERSION: string = JSON.parse(readFileSync(manifest, "utf8")).version;
