// The rules of docs/architecture.md about what may import what.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { posix } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "./support/project.ts";

const read = (path) => readFileSync(posix.join(ROOT, path), "utf8");
const filesIn = (folders, ending) =>
  folders
    .flatMap((folder) =>
      readdirSync(posix.join(ROOT, folder), { recursive: true }).map((file) => posix.join(folder, file)),
    )
    .filter((path) => path.endsWith(ending));

const SOURCE = filesIn(["src", "handlers", "dashboard"], ".ts");
const IMPORTS = SOURCE.flatMap((from) =>
  [...read(from).matchAll(/(?:from |import\(?\s*)"(\.[^"]+)"/g)].map(([, to]) => [
    from,
    posix.join(posix.dirname(from), to),
  ]),
);

/** The imports that lie on or between circles, with files counted as the same if `groupOf` gives the same for them. */
function circular(groupOf) {
  let left = IMPORTS.map((pair) => pair.map(groupOf)).filter(([from, to]) => from !== to);
  for (let before = 0; before !== left.length; ) {
    before = left.length;
    const [importers, imported] = [0, 1].map((side) => new Set(left.map((pair) => pair[side])));
    left = left.filter(([from, to]) => imported.has(from) && importers.has(to));
  }
  return [...new Set(left.map((pair) => pair.join(" → ")))];
}

test("every import leads to a file, even one that brings only types", () => {
  expect(IMPORTS.length).toBeGreaterThan(SOURCE.length);
  expect(IMPORTS.filter(([, to]) => !existsSync(posix.join(ROOT, to)))).toEqual([]);
});

test.each([
  ["files", (path) => path],
  ["folders", posix.dirname],
  [
    "top folders",
    (path) =>
      path
        .split("/")
        .slice(0, path.startsWith("src/") ? 2 : 1)
        .join("/"),
  ],
])("no two %s import each other, even through others", (_, groupOf) => {
  expect(circular(groupOf)).toEqual([]);
});

test("the core imports nothing around it, and a stage imports no later one", () => {
  const stage = (path) => Number(/^src\/core\/(\d)/.exec(path)?.[1]);
  const fromCore = IMPORTS.filter(([from]) => from.startsWith("src/core/"));
  expect(fromCore.filter(([from, to]) => !to.startsWith("src/core/") || stage(to) > stage(from))).toEqual([]);
});

test("one file in each language knows graphile-worker, and nothing uses its private tables", () => {
  const sql = filesIn(["sql/functions", "sql/views"], ".sql");
  const having = (files, pattern) => files.filter((path) => pattern.test(read(path)));
  expect(having(SOURCE, /"graphile-worker|rowcall_jobs/)).toEqual(["src/core/4-queue/graphile.ts"]);
  expect(having(sql, /rowcall_jobs/)).toEqual(["sql/functions/4-queue/graphile.sql"]);
  expect(having([...SOURCE, ...filesIn(["sql"], ".sql")], /_private_/)).toEqual([]);
});
