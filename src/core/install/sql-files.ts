import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { packageRoot } from "../common/package.ts";

/** The files of a folder of sql/, in order. It is only for the modules that scripts/inline.mjs lists. */
export function readSql(folder: string): string[] {
  const root = join(packageRoot(), "sql", folder);
  return readdirSync(root, { recursive: true, encoding: "utf8" })
    .filter((file) => file.endsWith(".sql"))
    .map((file) => file.replaceAll("\\", "/"))
    .sort()
    .map((file) => readFileSync(join(root, file), "utf8").replaceAll("\r\n", "\n").trim());
}
