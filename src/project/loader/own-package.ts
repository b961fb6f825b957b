import { readFileSync } from "node:fs";
import { join } from "node:path";
import { packageRoot } from "../../core/common/package.ts";

export const ownFile = (path: string): string => join(packageRoot(), path);

/** The file of each entry point. To a handler, "rowcall" is the copy that is running, even if its project has none. */
export function entryPoints(): Record<string, string> {
  const { exports } = JSON.parse(readFileSync(ownFile("package.json"), "utf8"));
  return Object.fromEntries(
    Object.entries<string | { default: string }>(exports).map(([path, target]) => [
      `rowcall${path.slice(1)}`,
      ownFile(typeof target === "string" ? target : target.default),
    ]),
  );
}
