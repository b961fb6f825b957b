// The build replaces this module with the values that it exports; see scripts/inline.mjs.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { packageRoot } from "../../core/common/package.ts";

const folder = join(packageRoot(), "dist/dashboard");

/** The text of each of the dashboard's files, by its path in a URL. */
export const DASHBOARD_FILES: Record<string, string> = Object.fromEntries(
  readdirSync(folder).map((file) => [`/${file}`, readFileSync(join(folder, file), "utf8")]),
);
