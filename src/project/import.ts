import { readFileSync } from "node:fs";
import { join, relative } from "node:path";
import type { Jiti } from "jiti";
import { messageOf, RowcallError } from "../core/common/errors.ts";
import { PACKAGE_ROOT } from "../core/common/package.ts";

let loader: Promise<Jiti> | undefined;

async function makeLoader(): Promise<Jiti> {
  const { createJiti } = await import("jiti");
  const { exports } = JSON.parse(readFileSync(join(PACKAGE_ROOT, "package.json"), "utf8"));
  // "rowcall" means the copy that is running, so a project works even before it has installed one.
  const alias = Object.fromEntries(
    Object.entries<string | { default: string }>(exports).map(([path, target]) => [
      `rowcall${path.slice(1)}`,
      join(PACKAGE_ROOT, typeof target === "string" ? target : target.default),
    ]),
  );
  return createJiti(import.meta.url, { alias, sourceMaps: true });
}

/** A path as the user would type it. */
export function displayPath(path: string): string {
  const near = relative(process.cwd(), path);
  return near.startsWith("..") ? path : near || ".";
}

/** The default export of a user's TypeScript or JavaScript file, with no build step. */
export async function importDefault(path: string): Promise<unknown> {
  loader ??= makeLoader();
  const jiti = await loader;
  try {
    const module = await jiti.import<Record<string, unknown>>(path);
    // A CommonJS file's exports stand for its default.
    return "default" in module || "table" in module ? module.default : undefined;
  } catch (cause) {
    const frame = (cause as Error | undefined)?.stack?.split("\n").find((line) => line.includes(`${path}:`));
    const line = frame?.match(/:(\d+):\d+\)?$/)?.[1];
    const reason = messageOf(cause).split("\nRequire stack:")[0]?.trim();
    throw new RowcallError(
      "import_failed",
      `${displayPath(path)}${line ? `:${line}` : ""}: it threw while being imported: ${reason}\nFix the file, or move the code that can fail into a function.`,
      { cause },
    );
  }
}
