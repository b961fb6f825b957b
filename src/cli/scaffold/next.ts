import { existsSync } from "node:fs";
import { textOf } from "./survey.ts";

const NPM = { add: "npm install", run: "npx" };
const MANAGERS = [
  { name: "pnpm", lockfiles: ["pnpm-lock.yaml"], add: "pnpm add", run: "pnpm" },
  { name: "yarn", lockfiles: ["yarn.lock"], add: "yarn add", run: "yarn" },
  { name: "bun", lockfiles: ["bun.lock", "bun.lockb"], add: "bun add", run: "bunx" },
];

const forShell = (word: string): string => (/^[\w./:@-]+$/.test(word) ? word : `"${word}"`);

/** The command line that runs Rowcall with these arguments, by the package manager in use here. */
export function commandLine(args: readonly string[]): string {
  const agent = process.env.npm_config_user_agent ?? "";
  const manager =
    MANAGERS.find(({ name }) => agent.startsWith(`${name}/`)) ??
    MANAGERS.find(({ lockfiles }) => lockfiles.some(existsSync)) ??
    NPM;
  const run = [manager.run, "rowcall", ...args.map(forShell)].join(" ");
  // `pnpm dlx` and its like leave nothing installed.
  const isInstalled = existsSync("node_modules/rowcall") || /"rowcall"\s*:/.test(textOf("package.json"));
  return isInstalled ? run : `${manager.add} rowcall && ${run}`;
}
