// The build replaces this module with the values that it exports; see scripts/inline.mjs.
import { createRequire } from "node:module";

export const VERSION: string = createRequire(import.meta.url)("rowcall/package.json").version;
