// Compiles src/ and handlers/ into a clean dist/.
import { spawnSync } from "node:child_process";
import { chmodSync, rmSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
rmSync("dist", { recursive: true, force: true });
const tsc = spawnSync(process.execPath, ["node_modules/typescript/bin/tsc", "-p", "tsconfig.build.json"], {
  stdio: ["ignore", 2, 2],
});
if (tsc.status !== 0) {
  rmSync("dist", { recursive: true, force: true });
  process.exit(1);
}
chmodSync("dist/src/cli/main.js", 0o755);
