import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Command } from "commander";
import { PACKAGE_ROOT } from "../../core/common/package.ts";
import { print } from "../support/output.ts";

const SAMPLE = ["handlers/welcome.ts", "schema.sql", "seed.sql"];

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
    .action(() => {
      const template = (path: string): string => readFileSync(join(PACKAGE_ROOT, "templates", path), "utf8");
      const hasOwnHandlers =
        existsSync("handlers") && readdirSync("handlers").some((file) => file !== "welcome.ts");
      if (hasOwnHandlers) print("kept     handlers/");
      else for (const path of SAMPLE) create(path, template(path));
      create("rowcall.config.ts", template("rowcall.config.ts"));
      create("tsconfig.json", template("tsconfig.json"));
      create(".gitignore", "node_modules/\n.env\n");
      print("\nNext: npx rowcall dev");
    });
}
