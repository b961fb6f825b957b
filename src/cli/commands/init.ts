import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import type { Command } from "commander";
import { planScaffold } from "../scaffold/plan.ts";
import { loadDotEnv } from "../support/env.ts";
import { print } from "../support/output.ts";
import type { GlobalFlags } from "../support/settings.ts";

function create(path: string, content: string): void {
  if (existsSync(path)) {
    print(`kept     ${path}`);
    return;
  }
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content, { flag: "wx" });
  print(`created  ${path}`);
}

export function addInit(program: Command): void {
  program
    .command("init")
    .description("scaffold a working project here; no existing file is changed")
    .action((_flags, command: Command) => {
      const flags = command.optsWithGlobals<GlobalFlags>();
      const { files, notes, next } = planScaffold(flags, loadDotEnv(flags.envFile));
      for (const [path, content] of files) create(path, content);
      for (const note of notes) print(`\n${note}`);
      print(`\nNext: ${next}`);
    });
}
