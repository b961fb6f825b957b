// Which files are handlers, and how they are loaded.
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { database } from "../support/database.ts";
import { handlerFile, launch, project, ROOT, withPackages } from "../support/project.ts";

const TSX = join(ROOT, "node_modules/tsx/dist/cli.mjs");
const TYPES = ["commonjs", "module"];
const logged = (stdout) =>
  stdout
    .split("\n")
    .filter((line) => line.startsWith("{"))
    .map((line) => JSON.parse(line));

/** A handler that logs the value of an expression. */
const gives = (expression, before = "", options = "") =>
  `${before}\n${handlerFile(`${options} table: "t", handle: async (_, { log }) => log.info({ value: ${expression} }, "gave")`)}`;

/** Has each of a project's handlers take one event. */
async function fire(app, start = (env) => app.run("run --once", env)) {
  const db = await database();
  const env = { DATABASE_URL: db.url };
  expect(await app.run("install", env)).toMatchObject({ code: 0 });
  await db.sql("insert into t values (1)");
  const { code, stdout } = await start(env);
  expect(code).toBe(0);
  const lines = logged(stdout);
  return {
    values: Object.fromEntries(lines.filter(({ msg }) => msg === "gave").map((l) => [l.handler, l.value])),
    warnings: lines.filter(({ level }) => level >= 40).map(({ msg }) => msg),
    env,
  };
}

const APPLICATION = {
  "tsconfig.json": `{
    // A tsconfig may have comments, and extend another.
    "extends": "./tsconfig.base.json",
    "compilerOptions": { "experimentalDecorators": true, "useDefineForClassFields": false, "jsx": "react", "jsxFactory": "h" },
  }`,
  "tsconfig.base.json": `{ "compilerOptions": { "paths": { "@/*": ["./src/*"] } } }`,
  "src/lib/db.ts": `export const db = { name: "the application's" }; export enum Kind { Only = 7 }`,
  "src/lib/html.ts": "export const h = (tag, _, ...inside) => '<' + tag + '>' + inside.join('');",
  "src/mail.tsx": `import { h } from "@/lib/html"; export const mail = (to: string) => <p>Hello, {to}</p>;`,
  "src/user.ts": `const Column = (target: any, key: string) => { target[key] = "a column"; };
    export class User { @Column email!: string; }`,
};

test.each(TYPES)("a handler runs as under tsx with the project's tsconfig, in a %s project", async (type) => {
  const app = project({
    ...APPLICATION,
    "package.json": JSON.stringify({ type }),
    "rowcall.config.ts": `import { db } from "@/lib/db"; db.name += " own"; export default {};`,
    "handlers/alias.ts": gives("[db.name, Kind.Only]", `import { db, Kind } from "@/lib/db";`),
    "handlers/template.ts": gives(`mail("Ada")`, `import { mail } from "../src/mail.js";`),
    "handlers/markup.tsx": gives("<b>it</b>", `import { h } from "@/lib/html";`),
    "handlers/entity.ts": gives("new User().email", `import { User } from "@/user";`),
    "handlers/late.ts": gives(`(await import("@/lib/db")).db.name`),
    "handlers/other-kind.mts": gives("Kind.Only", `import { Kind } from "@/lib/db";`),
    "handlers/tests.ts": gives("typeof require"),
    "handlers/declares.mts": gives("__dirname", `const a = 1, __dirname = "mine";`),
    "node_modules/dual/index.js":
      "exports.__esModule = true; exports.default = { inner: 1 }; exports.outer = 2;",
    "handlers/interop.mts": gives(
      "[all.outer, all.default.inner, outer]",
      `import all, { outer } from "dual";`,
    ),
    "handlers/keys.mts": gives(
      `all.absent ?? Object.keys(all).includes("absent")`,
      `import * as all from "dual";`,
    ),
    "handlers/ready.ts": gives("typeof webhook", `import { webhook } from "rowcall/handlers";`),
  });
  expect(await fire(app)).toMatchObject({
    values: {
      alias: ["the application's own", 7],
      template: "<p>Hello, Ada",
      markup: "<b>it",
      entity: "a column",
      late: "the application's own",
      "other-kind": 7,
      tests: type === "module" ? "undefined" : "function",
      declares: "mine",
      interop: [2, 1, 2],
      keys: false,
      ready: "function",
    },
    warnings: [],
  });
});

test.each([
  ["commonjs", "tsx", [TSX, "main.ts"]],
  ["module", "tsx", [TSX, "main.ts"]],
  ["module", "jiti", [join(ROOT, "node_modules/jiti/lib/jiti-cli.mjs"), "main.ts"]],
  ["commonjs", "node", ["main.js"]],
  ["module", "node", ["main.js"]],
])("handlers share the modules of a %s application that %s runs", async (type, _, args) => {
  const isCommonJs = type === "commonjs" && args.length === 1;
  const main = isCommonJs
    ? `const { runOnce } = require("rowcall"); const { state } = require("./state.js");`
    : `import { runOnce } from "rowcall"; import { state } from "./state.js";`;
  const app = withPackages(
    project({
      "package.json": JSON.stringify({ type }),
      [args.length === 1 ? "state.js" : "state.ts"]: isCommonJs
        ? "exports.state = {};"
        : "export const state = {};",
      [args.at(-1)]: `${main} state.by = "the application"; runOnce();`,
      "handlers/h.ts": gives("state.by", `import { state } from "../state";`),
    }),
  );
  const fired = await fire(app, (env) => launch(process.execPath, args, { cwd: app.dir, env }).exited);
  expect(fired).toMatchObject({ values: { h: "the application" }, warnings: [] });
});

test("handlers and a config that tsc compiled to CommonJS load", async () => {
  const app = withPackages(
    project({
      "package.json": "{}",
      "tsconfig.json": `{ "compilerOptions": { "module": "commonjs", "rootDir": "src", "outDir": "dist", "noCheck": true, "paths": { "@/*": ["./src/*"] }, "declaration": true, "sourceMap": true } }`,
      "src/rowcall.config.ts": `import { defineConfig } from "rowcall"; export default defineConfig({ retentionDays: 1 });`,
      "src/handlers/h.ts": gives(`require("@/which").from`),
      "src/which.ts": `export const from = "source";`,
      // As module-alias would have it.
      "node_modules/@/which.js": `exports.from = "build";`,
    }),
  );
  await launch(process.execPath, [join(ROOT, "node_modules/typescript/bin/tsc")], { cwd: app.dir }).exited;
  expect(app.read("dist/handlers/h.js")).toContain("exports.default =");
  const run = (args, env) => app.run(`${args} --config dist/rowcall.config.js`, env);
  expect(await fire({ run })).toMatchObject({ values: { h: "build" }, warnings: [] });
});

test.each(TYPES)("what release 0.1 loaded and tsx does not still loads, in a %s project", async (type) => {
  const options = `table: "t", handle: (_, { log }) => log.info({ value: 1 }, "gave")`;
  const counted = `import { next } from "../count"; const mine = next();`;
  const app = project({
    "package.json": JSON.stringify({ type }),
    "tsconfig.json": `{ "extends": "@tsconfig/not-installed" }`,
    "node_modules/old/package.json": "{}",
    "node_modules/old/index.js": `Object.assign(module["exports"], { ["made"]: 1, __esModule: true, default: () => 1 });`,
    "node_modules/new/package.json": `{ "type": "module", "exports": { "import": "./index.js" } }`,
    "node_modules/new/index.js": "export const fresh = await 1;",
    "count.ts": "let count = 0; export const next = () => ++count; export interface Shape {}",
    "data.json": `{ "one": 1 }`,
    "rowcall.config.ts": "export default { retentionDays: await 1 };",
    "handlers/a.ts": gives("mine", counted),
    "handlers/b.ts": gives(
      "[mine, made]",
      `import { made } from "old"; export { Shape } from "../count"; await 0; ${counted}`,
    ),
    "handlers/c.ts": gives("mine", counted),
    "handlers/import-only.ts": gives("fresh", `import { fresh } from "new";`),
    "handlers/names.ts": gives(`[require("../data.json").one, __filename.slice(__dirname.length)]`),
    "late.ts": `import { made } from "old"; export { made };`,
    "handlers/whole.ts": gives("old.made", `import * as old from "old";`),
    "handlers/called.ts": gives("old()", `import old from "old";`),
    "handlers/lazy.ts": gives(`(await import("old")).made * (await import("../late")).made`),
    "handlers/json.ts": gives("data.one", `import data from "../data.json";`),
    "handlers/type.ts": gives("1", `export { Shape } from "../count";`),
    "handlers/assigned.ts": `module.exports = { ${options} };`,
    "handlers/plain.js": `module.exports = { ${options} };`,
    "handlers/spread.ts": `export const { table, handle } = { ${options} };`,
  });
  const { values, warnings } = await fire(app);
  expect(values).toEqual({
    a: 1,
    b: [2, 1],
    c: 3,
    names: [1, "/names.ts"],
    ...Object.fromEntries(
      ["import-only", "json", "type", "assigned", "plain", "spread", "whole", "called", "lazy"].map((n) => [
        n,
        1,
      ]),
    ),
  });
  expect(warnings).toContainEqual(
    expect.stringMatching(/^handlers\/b.ts was loaded with jiti.*(await|Shape)/),
  );
  expect(warnings).not.toContainEqual(expect.stringMatching(/\/(a|names).ts was/));
});

test("ROWCALL_LOADER=jiti keeps what only jiti does, such as decorator metadata", async () => {
  const types = `Reflect.metadata = (key, value) => (target) => { target[key] = value; };
    const injectable = () => {}; @injectable class Service { constructor(date: Date) {} }`;
  const files = { "handlers/h.ts": gives(`Service["design:paramtypes"][0].name`, types) };
  expect(await fire(project(files, { ROWCALL_LOADER: "jiti" }))).toMatchObject({
    values: { h: "Date" },
    warnings: [],
  });
});

test.each(TYPES)("an error while loading names the file that is at fault, in a %s project", async (type) => {
  const app = project({
    ...APPLICATION,
    "package.json": JSON.stringify({ type }),
    "handlers/h.ts": gives("1", `import "@/lib/broken";`),
  });
  for (const [source, message] of [
    [
      `console.error("once");\ntype A = 1;\nthrow new Error("no key");`,
      /^once\nhandlers\/h.ts: .*no key\n +at src\/lib\/broken.ts:3\n/,
    ],
    ["\nconst = 1;", /^handlers\/h.ts: it could not be loaded: src\/lib\/broken.ts:2:/],
    [`import "@/absent";`, /'@\/absent' imported from src\/lib\/broken.ts\n.*"paths"/],
  ]) {
    app.write("src/lib/broken.ts", source);
    expect(await app.run("install")).toMatchObject({ code: 1, stderr: expect.stringMatching(message) });
  }
});

test("a file may export a list of handlers, each with a name", async () => {
  const named = (name) =>
    `{ name: "${name}", table: "t", handle: (_, { log }) => log.info({ value: 1 }, "gave") }`;
  const app = project({ "handlers/both.ts": `export default [${named("first")}, ${named("second")}];` });
  const { values, env } = await fire(app);
  expect(values).toEqual({ first: 1, second: 1 });
  for (const [item, message] of [
    [`{ table: "t", handle() {} }`, /^handlers\/both.ts: item 2 of its list needs a "name"/],
    ["undefined", /item 2 of its list is not a handler/],
    [named("first"), /both.ts \(first\) is also named "first"/],
    [`{ name: "x", table: "u", handle() {} }`, /^handlers\/both.ts \(x\): table "u" does not exist/],
  ]) {
    app.write("handlers/both.ts", `export default [${named("first")}, ${item}];`);
    expect(await app.run("install", env)).toMatchObject({ code: 1, stderr: expect.stringMatching(message) });
  }
});

test("no handler is passed over in silence, no helper or spec runs, and a setting takes subfolders in", async () => {
  const never = "throw new Error('it was run')";
  const app = project({
    "handlers/top.ts": gives(
      "1",
      `import "../lib/invoice"; import "./billing/sum"; import type {} from "./billing/invoice";
      export const forgotten = { table: "t", handle() {} };`,
    ),
    "handlers/top.spec.ts": never,
    "handlers/order.spec.ts": gives("1"),
    "handlers/common.cts": gives("1"),
    "handlers/unexported.tsx": `import { defineHandler } from "rowcall"; defineHandler({ table: "t", handle() {} });`,
    "handlers/template.tsx": "export default () => <p />;",
    "handlers/script.cjs": `${never}; module.exports = {};`,
    "handlers/other.ts": `import shared from "./shared.cjs"; export default { ...shared, handle() {} };`,
    "handlers/shared.cjs": `module.exports = { table: "t", handle: (_, { log }) => log.info({ value: 1 }, "gave") };`,
    "handlers/copy.ts": `import base from "./base.cts"; export default { ...base };`,
    "handlers/base.cts": gives("1"),
    "handlers/lifted.ts": `export { default } from "./billing/refund";`,
    "handlers/billing/refund.ts": gives("1"),
    "handlers/billing/invoice.ts": gives("1"),
    "handlers/billing/sum.ts": "export default (a, b) => a + b;",
    "handlers/billing/made.ts": `import { make } from "../../lib/invoice"; export default make();`,
    "handlers/billing/index.ts": `export * as invoice from "./invoice";`,
    "lib/invoice.ts": `export const make = () => ({ table: "t", handle: (_, { log }) => log.info({ value: 1 }, "gave") });`,
    "handlers/_drafts/draft.ts": gives("1"),
  });
  symlinkSync("..", join(app.dir, "handlers/billing/loop"));
  const always = { top: 1, common: 1, copy: 1, lifted: 1 };
  const passedOver = [
    /^handlers\/order.spec.ts: .*as a test/,
    /^handlers\/script.cjs: /,
    /^handlers\/shared.cjs: .*imports it/,
    /^handlers\/unexported.tsx: /,
    /export "forgotten"/,
  ];
  const matching = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));

  const flat = await fire(app);
  expect(flat.values).toEqual(always);
  expect(flat.warnings).toEqual(
    matching(/^handlers\/billing\/invoice.ts: .*subfolders: true/, /billing\/made.ts/, ...passedOver),
  );
  expect((await app.run("doctor", flat.env)).stdout).toContain("handlers/billing/invoice.ts");

  app.write("rowcall.config.ts", "export default { subfolders: true };");
  const deep = await fire(app);
  expect(deep.values).toEqual({ ...always, "billing/invoice": 1, "billing/made": 1 });
  expect(deep.warnings).toEqual(matching(...passedOver));
});

test("an install that would watch nothing says so", async () => {
  const app = project(
    { "handlers/billing/invoice.ts": gives("1") },
    { DATABASE_URL: (await database()).url },
  );
  expect(await app.run("install")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/no handlers to run.\nhandlers\/billing\/invoice.ts/),
  });
  app.remove("handlers/billing/invoice.ts");
  expect(await app.run("install")).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("watches no table"),
  });
});

test("under vitest, a folder's handlers get the test's mocks and modules, or the test fails with the reason", async () => {
  const app = withPackages(
    project({
      "package.json": `{ "type": "module" }`,
      "vitest.config.js": String.raw`export default { test: { server: { deps: { external: [/\/dist\//] } } } };`,
      "lib/mail.ts": `export const send = () => { throw new Error("real mail"); };`,
      "handlers/h.ts": `import { send } from "../lib/mail"; export const seen = [];
        export default { table: "t", handle({ row }) { send(row.id); seen.push(row.id); } };`,
      "aliased/h.ts": `import "@/lib/mail"; export default { table: "t", handle() {} };`,
      "tsconfig.json": `{ "compilerOptions": { "paths": { "@/*": ["./*"] } } }`,
      "mail.test.ts": `import { expect, test, vi } from "vitest";
        import { install, runOnce } from "rowcall";
        import pg from "pg";
        import { seen } from "./handlers/h";
        import { send } from "./lib/mail";
        vi.mock("./lib/mail");
        test("mocked", async () => {
          await install();
          await new pg.Pool({ connectionString: process.env.DATABASE_URL }).query("insert into t values (5)");
          await runOnce();
          expect([send.mock.calls, seen]).toEqual([[[5]], [5]]);
        });
        test("not loaded another way", () => expect(install({ handlers: "aliased" })).rejects.toThrow(/loaded by Vitest/));`,
    }),
  );
  const { output } = await launch(
    process.execPath,
    [join(ROOT, "node_modules/vitest/vitest.mjs"), "run", "--testTimeout=50000", "--no-cache"],
    { cwd: app.dir, env: { DATABASE_URL: (await database()).url, NO_COLOR: "1" } },
  ).exited;
  expect(output).toMatch(/Tests +2 passed/);
});
