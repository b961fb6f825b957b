// Keeps the declarations that the entry points lead to. They are in dist/types as CommonJS, which any project can
// import. Those for ES modules only forward to them, so that a project with both kinds of file has one `Tables`.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { posix } from "node:path";
import { ENTRIES } from "./entries.mjs";

const ROOT = "dist/types";
const read = (file) => readFileSync(posix.join(ROOT, file), "utf8");
const importsOf = (file) =>
  [...read(file).matchAll(/(?:from |import[ (]|module )"(\.[^"]+)\.ts"/g)].map(([, path]) =>
    posix.join(posix.dirname(file), `${path}.d.ts`),
  );

function reachable(from, goesOn = () => true) {
  const files = new Set(from);
  for (const file of files) if (goesOn(file)) for (const imported of importsOf(file)) files.add(imported);
  return [...files];
}

const entries = ENTRIES.map(({ types }) => posix.relative(ROOT, types.require));
/** Stripe's SDK has types for each kind of module, and the one's client does not fit the other's. */
const usesStripe = (file) => reachable([file]).some((other) => read(other).includes('from "stripe"'));

for (const file of reachable(entries, usesStripe)) {
  const path = posix.join("dist", file);
  const original = posix.relative(posix.dirname(path), posix.join(ROOT, file)).replace(/\.d\.ts$/, ".js");
  mkdirSync(posix.dirname(path), { recursive: true });
  writeFileSync(path, usesStripe(file) ? read(file) : `export * from "${original}";\n`);
}

const kept = reachable(entries).map((file) => [posix.join(ROOT, file), read(file)]);
rmSync(ROOT, { recursive: true });
for (const [path, text] of kept) {
  mkdirSync(posix.dirname(path), { recursive: true });
  writeFileSync(path, text);
}
writeFileSync(posix.join(ROOT, "package.json"), '{ "type": "commonjs" }\n');
