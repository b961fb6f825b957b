import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { ROOT } from "../../support/project.ts";

/** Every release that today's code must take over from. `survey` is the query that reads its private tables. */
export const RELEASES = [
  { version: "0.1.0", commit: "d8dab415969a54a16d9d3ff2b423b021646a9f45", survey: "format-1.sql" },
];

const run = promisify(execFile);

/** Builds a release from the git history, in the empty folder `dir`. */
export async function buildRelease({ version, commit, survey }, dir) {
  await run("git", ["archive", "--output", join(dir, "release.tar"), commit], { cwd: ROOT }).catch(
    (cause) => {
      throw new Error(
        `Release ${version} is built from commit ${commit}, which git cannot find here. In a shallow clone, run \`git fetch --unshallow\`.`,
        { cause },
      );
    },
  );
  await run("tar", ["-xf", "release.tar"], { cwd: dir });
  await run("npm", "ci --include=dev --include=optional --prefer-offline --no-audit --no-fund".split(" "), {
    cwd: dir,
  });
  const read = (path) => readFileSync(join(dir, path), "utf8");
  const { bin, exports } = JSON.parse(read("package.json"));
  return {
    read,
    cli: join(dir, bin.rowcall),
    functions: await import(join(dir, exports["."].default)),
    survey: readFileSync(new URL(survey, import.meta.url), "utf8"),
  };
}
