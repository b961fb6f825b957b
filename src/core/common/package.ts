// A bundle's banner often declares `createRequire`, which a named import would declare again.
import Module from "node:module";
import { dirname } from "node:path";
import { RowcallError } from "./errors.ts";

export { VERSION } from "./manifest.ts";

/** The folder that holds package.json and templates/. A bundle has none, so call it only once a file is needed. */
export function packageRoot(): string {
  try {
    return dirname(Module.createRequire(import.meta.url).resolve("rowcall/package.json"));
  } catch (cause) {
    throw new RowcallError(
      "bundled",
      'Rowcall is in a bundle, where it cannot load handlers from a folder. Import them and pass them as a list in "handlers", or leave "rowcall" out of the bundle.',
      { cause },
    );
  }
}
