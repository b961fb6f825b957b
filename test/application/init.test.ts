// `rowcall init` in a folder that already holds an application.
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { database } from "../support/database.ts";
import { handlerFile, project, typeCheck, withPackages } from "../support/project.ts";

const USERS = "create table users (id int primary key, email text)";
const ROUTE = `import { mutate } from "rowcall"; console.log("the route was imported"); export default () => mutate;`;
const filesOf = ({ dir }, folder = ".") =>
  readdirSync(join(dir, folder), { recursive: true })
    .filter((path) => statSync(join(dir, folder, path)).isFile())
    .sort();

/** Runs init, and gives what it said and the files that it added. */
async function init(app, args = "", env = {}) {
  const before = filesOf(app).map((path) => [path, app.read(path)]);
  const result = await app.run(`init ${args}`.trim(), { npm_config_user_agent: "", ...env });
  expect(before.map(([path]) => [path, app.read(path)])).toEqual(before);
  return { ...result, added: filesOf(app).filter((path) => !before.some(([old]) => old === path)) };
}

test("it scaffolds in the folder and config that are named, and its Next line works", async () => {
  const db = await database(USERS);
  const app = project();
  const { added, stdout } = await init(app, "--handlers src/rowcall --config etc/rc.ts", {
    npm_config_user_agent: "pnpm/10.0.0 npm/? node/v20",
  });
  expect(added).toEqual(expect.arrayContaining(["etc/rc.ts", "src/rowcall/welcome.ts"]));
  expect(stdout).toContain("Next: pnpm add rowcall && pnpm rowcall dev --config etc/rc.ts\n");
  expect((await app.run("install --config etc/rc.ts", { DATABASE_URL: db.url })).stdout).toContain(
    "welcome watches",
  );
  expect((await init(app, "--config etc/rc.ts")).added).toEqual([]);
});

test("it leaves the application's own handlers/ alone, and watches a table of its own schema.sql", async () => {
  const schema = `-- create table old ();\nCREATE TABLE "Orders" (id int primary key)`;
  const db = await database(schema);
  const app = project({
    "handlers/login.js": ROUTE,
    "jsconfig.json": "{}",
    "schema.sql": schema,
    ".gitignore": "dist",
  });
  const { added, output } = await init(app);
  expect(added).toEqual(["rowcall.config.mjs", "rowcall/welcome.mjs"]);
  expect(output).toMatch(
    /handlers\/ holds.*go in rowcall\/[\s\S]*runs your schema\.sql[\s\S]*\.env to \.gitignore/,
  );
  const installed = await app.run("install", { DATABASE_URL: db.url });
  expect(installed.stdout).toContain('welcome watches public."Orders"');
  expect(output + installed.output).not.toContain("the route was imported");
  expect(await init(app, "--handlers handlers")).toMatchObject({ code: 1, added: [] });
});

test("with a config it says what line to add, and with Rowcall's handlers it adds no sample", async () => {
  const app = project({ "rowcall.config.js": "// handlers: 'old'\nexport default {}" });
  const { added, stdout } = await init(app, "", { ROWCALL_HANDLERS: "jobs" });
  expect(added.filter((path) => /config\.\w*[jt]s$|welcome/.test(path))).toEqual(["jobs/welcome.ts"]);
  expect(stdout).toMatch(/rowcall\.config\.js.*\n +handlers: "jobs",\n/);

  const own = project({ "handlers/h.ts": handlerFile(`table: "t", handle() {}`) });
  expect((await init(own)).added).toEqual([".gitignore", "rowcall.config.ts", "tsconfig.json"]);
});

test("tsc's output stays where it was", async () => {
  const compilerOptions = {
    rootDir: "src",
    outDir: "dist",
    module: "nodenext",
    strict: true,
    skipLibCheck: true,
    types: ["node"],
  };
  const app = project({
    "tsconfig.json": JSON.stringify({ compilerOptions }),
    "src/main.ts": "",
    "package.json": '{"type":"module"}',
  });
  await init(app);
  expect(await typeCheck(withPackages(app))).toMatchObject({ code: 0, output: "" });
  expect(filesOf(app, "dist")).toEqual(["main.js", "rowcall/welcome.js"]);

  const withJs = { compilerOptions: { ...compilerOptions, allowJs: true } };
  const { added, stdout } = await init(
    project({ "tsconfig.json": JSON.stringify(withJs), "src/main.ts": "" }),
  );
  expect(added.filter((path) => path.startsWith("rowcall.config"))).toEqual([]);
  expect(stdout).toContain("rowcall dev --handlers src/rowcall");
});

test("it says that the sample will run on the database in .env", async () => {
  const db = await database();
  const { stdout } = await init(project({ ".env": `DATABASE_URL=${db.url}` }));
  expect(stdout).toMatch(/DATABASE_URL in \.env.*your database.*trigger[\s\S]*Next:.*install --dry-run/);
  expect(stdout).not.toContain("secret");
});
