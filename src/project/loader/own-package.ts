import { readFileSync } from "node:fs";
import { join } from "node:path";
import { PACKAGE_ROOT } from "../../core/common/package.ts";

export const ownFile = (path: string): string => join(PACKAGE_ROOT, path);

type Target = string | { [condition: string]: Target };
const esmFile = (target: Target): string =>
  typeof target === "string" ? target : esmFile((target.import ?? target.default) as Target);

/** The file of each entry point. To a handler, "rowcall" is the copy that is running, even if its project has none. */
export function entryPoints(): Record<string, string> {
  const { exports } = JSON.parse(readFileSync(ownFile("package.json"), "utf8"));
  return Object.fromEntries(
    Object.entries<Target>(exports).map(([path, target]) => [
      `rowcall${path.slice(1)}`,
      ownFile(esmFile(target)),
    ]),
  );
}
