// Projects that install the packed package from a tarball, and all else from the npm registry.
import { execFile } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { promisify } from "node:util";
import { afterAll, expect } from "vitest";
import { database } from "./database.ts";
import { launch, project, ROOT } from "./project.ts";

export const PAGE = "docs/your-application.md";
export const USERS = readFileSync(join(ROOT, "templates/schema.sql"), "utf8");
export const TYPESCRIPT_5 = "typescript@5.9.3";

const MANIFEST = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
const TOOLS = { pnpm: "12.29.0", bun: "1.5.0" };

/** What the tests of one file share. */
const shared = mkdtempSync(join(tmpdir(), "rowcall-packed-"));
afterAll(() => rmSync(shared, { recursive: true, force: true }));

const ENV = {
  // npm puts this repository's programs on the path, where they would stand in for any that a project lacks.
  PATH: [
    ...Object.keys(TOOLS).map((tool) => join(shared, tool, "node_modules/.bin")),
    ...process.env.PATH.split(delimiter).filter((folder) => !folder.startsWith(ROOT)),
  ].join(delimiter),
  npm_config_audit: "false",
  npm_config_fund: "false",
  npm_config_prefer_offline: "true",
};

const made = new Map();

/** Runs `make` in a new shared folder, the first time that it is asked for. */
function once(name, make) {
  const cwd = join(shared, name);
  if (!made.has(name)) {
    mkdirSync(cwd);
    const npm = (...args) => promisify(execFile)("npm", args, { cwd, env: { ...process.env, ...ENV } });
    made.set(name, make(cwd, npm));
  }
  return made.get(name);
}

/** Packs a copy that has no `prepare` script, which would rebuild dist/ under the other test files. */
const tarball = () =>
  once("package", async (dir, npm) => {
    for (const path of MANIFEST.files.filter((path) => !path.startsWith("!")))
      cpSync(join(ROOT, path), join(dir, path), { recursive: true });
    writeFileSync(join(dir, "package.json"), JSON.stringify({ ...MANIFEST, scripts: {} }));
    return join(dir, (await npm("pack", "--silent")).stdout.trim());
  });

const installTool = (tool) =>
  once(tool, (dir, npm) => npm("install", "--prefix", dir, `${tool}@${TOOLS[tool]}`));

/** The path of the first Node that package.json allows. It cannot require an ES module. */
export const oldestNode = () =>
  once("node", async (dir, npm) => {
    const name = `node-${process.platform}-${process.arch}`;
    await npm("install", "--prefix", dir, `${name}@${MANIFEST.engines.node.replace(">=", "")}.0.0`);
    return join(dir, "node_modules", name, "bin/node");
  });

/** Packages to install, at the versions that this repository has. */
export const pinned = (...names) =>
  names
    .map((name) => JSON.parse(readFileSync(join(ROOT, "node_modules", name, "package.json"), "utf8")))
    .map(({ name, version }) => `${name}@${version}`)
    .join(" ");

/** A project with a package.json, and a shell in which `install rowcall` and `add rowcall` take the tarball. */
export function application(files = {}, env = {}) {
  const app = project({ "package.json": '{ "name": "shop", "private": true }', ...files }, env);
  const shell = async (script, moreEnv) => {
    for (const tool of Object.keys(TOOLS))
      if (new RegExp(`\\b${tool}x? `).test(script)) await installTool(tool);
    const text = script.replace(/(?<=(?:npm install|pnpm add|bun add) )rowcall\b/g, await tarball());
    return launch("sh", ["-ec", text], { cwd: app.dir, env: { ...ENV, ...env, ...moreEnv }, input: "" });
  };
  return {
    dir: app.dir,
    write: app.write,
    read: app.read,
    remove: (path) => rmSync(join(app.dir, path), { recursive: true }),
    /** Starts one command, and gives what `launch` does. */
    start: (command, moreEnv) => shell(`exec ${command}`, moreEnv),
    /** Runs commands, which must all succeed, and gives their output. */
    async sh(script, moreEnv) {
      const { code, output } = await (await shell(script, moreEnv)).exited;
      expect(code, `${script}\n${output}`).toBe(0);
      return output;
    },
  };
}

/** The text of each code block in a language, from a page's heading to its next one. */
export function blocksIn(page, heading, language = "sh") {
  const sections = readFileSync(join(ROOT, page), "utf8").split(/^#+ /m);
  const section = sections.find((text) => text.startsWith(`${heading}\n`)) ?? "";
  const blocks = [...section.matchAll(new RegExp(`\`\`\`${language}\n([^]*?)\`\`\``, "g"))];
  if (blocks.length === 0) throw new Error(`${page} has no ${language} block under "${heading}".`);
  return blocks.map(([, code]) => code);
}

/** Runs a worker on a new database until its handler has welcomed a user, and gives its output. */
export async function seeWelcome(app, command, code = 0) {
  const db = await database(USERS);
  const worker = await app.start(command, { DATABASE_URL: db.url });
  await Promise.race([worker.says(/Watching/), worker.exited]);
  expect(worker.output).toContain("Watching");
  await db.sql("insert into users (email) values ('ada@example.com')");
  await worker.says(/welcome, ada@example.com/);
  expect(await worker.stop()).toMatchObject({ code, stderr: "" });
  return worker.output;
}
