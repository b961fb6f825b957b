// Builds a clean dist/ from src/, handlers/, sql/ and dashboard/.
import { spawnSync } from "node:child_process";
import { chmodSync, cpSync, rmSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
const clean = () => rmSync("dist", { recursive: true, force: true });
clean();
// Half a build must not pass for a fresh one.
process.on("exit", (code) => code === 0 || clean());

for (const project of ["dashboard/tsconfig.json", "tsconfig.build.json"]) {
  const tsc = spawnSync(process.execPath, ["node_modules/typescript/bin/tsc", "-p", project], {
    stdio: ["ignore", 2, 2],
  });
  if (tsc.status !== 0) process.exit(1);
}
cpSync("dashboard", "dist/dashboard", { recursive: true, filter: (path) => !/\.(ts|json)$/.test(path) });
await import("./inline.mjs");
await import("./commonjs.mjs");
await import("./declarations.mjs");
chmodSync("dist/src/cli/main.js", 0o755);
