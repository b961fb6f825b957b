// Runs the modules that read the package's own files, and writes what they export into dist/ in their place.
// The built package then reads nothing from disk, so an application can bundle it. They may export only JSON.
import { writeFileSync } from "node:fs";
import { createJiti } from "jiti";

const MODULES = [
  "src/core/common/manifest",
  "src/core/install/release",
  "src/sources/sql-port/script",
  "src/servers/admin/dashboard-files",
];

const jiti = createJiti(import.meta.url, { interopDefault: false });
for (const module of MODULES) {
  const constants = Object.entries(await jiti.import(`../${module}.ts`)).map(
    ([name, value]) => `export const ${name} = ${JSON.stringify(value, null, 2)};\n`,
  );
  writeFileSync(new URL(`../dist/${module}.js`, import.meta.url), constants.join(""));
}
