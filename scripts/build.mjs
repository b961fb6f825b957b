// Compiles src/, handlers/ and dashboard/ into a clean dist/.
import { spawnSync } from "node:child_process";
import { chmodSync, cpSync, rmSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
rmSync("dist", { recursive: true, force: true });
for (const project of ["dashboard/tsconfig.json", "tsconfig.build.json"]) {
  const tsc = spawnSync(process.execPath, ["node_modules/typescript/bin/tsc", "-p", project], {
    stdio: ["ignore", 2, 2],
  });
  if (tsc.status !== 0) {
    rmSync("dist", { recursive: true, force: true });
    process.exit(1);
  }
}
cpSync("dashboard", "dist/dashboard", { recursive: true, filter: (path) => !/\.(ts|json)$/.test(path) });
chmodSync("dist/src/cli/main.js", 0o755);
