// Makes a clone runnable: installs dependencies if they are missing and builds if dist/ is stale.
// It leaves standard input and output alone, since `npm start` may be part of a pipe.
import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

function run(command) {
  const { status } = spawnSync(command, { shell: true, stdio: ["ignore", 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

const { dependencies, devDependencies } = JSON.parse(readFileSync("package.json", "utf8"));
const needed = Object.keys({ ...dependencies, ...devDependencies });
if (needed.some((name) => !existsSync(join("node_modules", name, "package.json")))) {
  console.error("Installing dependencies…");
  run("npm ci --include=dev --include=optional --no-audit --no-fund");
}

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const builtAt = changedAt("dist/src/index.js");
// A folder's own time shows that a file was removed from it.
const sources = ["src", "handlers", "sql", "dashboard", "scripts"].flatMap((dir) => [
  dir,
  ...readdirSync(dir, { recursive: true }).map((file) => join(dir, file)),
]);
if ([...sources, "package.json"].some((file) => changedAt(file) > builtAt)) run("node scripts/build.mjs");
