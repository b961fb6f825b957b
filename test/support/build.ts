import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";

/** Many tests run dist/, which has its own copy of the SQL. It is rebuilt if it is stale, however vitest was started. */
export default function setup() {
  execFileSync(process.execPath, [fileURLToPath(new URL("../../scripts/ready.mjs", import.meta.url))], {
    stdio: "inherit",
  });
}
