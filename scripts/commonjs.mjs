// Turns the ES modules in dist/ into CommonJS, for Jest and for the versions of Node whose `require` refuses them.
// The entry points share one file, and so one copy of each module. Each loads only the modules that it imports.
import { writeFileSync } from "node:fs";
import { buildSync } from "esbuild";
import { ENTRIES } from "./entries.mjs";

const loaders = ENTRIES.map((entry) => `exports["${entry.default}"] = () => require("${entry.default}");`);
const { warnings } = buildSync({
  stdin: { contents: loaders.join("\n"), resolveDir: "." },
  outfile: "dist/commonjs/modules.cjs",
  bundle: true,
  packages: "external",
  platform: "node",
  target: "node20",
  // Its `paths` would put Rowcall's source in place of a `require("rowcall")`.
  tsconfigRaw: {},
  banner: { js: '"use strict";\nconst moduleUrl = require("node:url").pathToFileURL(__filename).href;' },
  define: { "import.meta.url": "moduleUrl" },
});
if (warnings.length > 0) throw new Error("The CommonJS build would not behave as the ES modules do.");

for (const entry of ENTRIES)
  writeFileSync(entry.require, `module.exports = require("./modules.cjs")["${entry.default}"]();\n`);
