import { spawn } from "node:child_process";
import { once } from "node:events";
import {
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";
import { until } from "./database.ts";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const CLI = join(ROOT, "dist/src/cli/main.js");

/** The environment without anything that names a database or an account. */
const cleanEnv = () =>
  Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^(PG|DATABASE_URL|ROWCALL_|TWILIO_|STRIPE_|PORT$)/.test(name),
    ),
  );

/** Starts a program, which is ended with the test. */
export function launch(program, args, { cwd, env, input } = {}) {
  const child = spawn(program, args, { cwd, env: { ...cleanEnv(), ...env } });
  const running = { child, stdout: "", stderr: "", output: "" };
  for (const stream of ["stdout", "stderr"]) {
    child[stream].setEncoding("utf8").on("data", (text) => {
      running[stream] += text;
      running.output += text;
    });
  }
  if (input !== undefined) child.stdin.end(input);
  const closed = once(child, "close");
  onTestFinished(async ({ task }) => {
    if (task.result?.state === "fail") console.error(`${args.join(" ")}\n${running.output.slice(-3000)}`);
    child.kill("SIGCONT");
    child.kill("SIGTERM");
    const timer = setTimeout(() => child.kill("SIGKILL"), 3000);
    await closed;
    clearTimeout(timer);
  });
  const exited = closed.then(([code, signal]) => ({ ...running, code: code ?? signal }));
  return Object.assign(running, {
    exited,
    says: (pattern) => until(() => running.output.match(pattern)),
    stop(signal = "SIGTERM") {
      child.kill(signal);
      return exited;
    },
  });
}

/** A user's folder, in which the built CLI runs. */
export function project(files = {}, env = {}) {
  const dir = mkdtempSync(join(tmpdir(), "rowcall-test-"));
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  const write = (path, content) => {
    mkdirSync(dirname(join(dir, path)), { recursive: true });
    writeFileSync(join(dir, path), content);
  };
  for (const [path, content] of Object.entries(files)) write(path, content);
  const start = (args, moreEnv) =>
    launch(process.execPath, [CLI, ...(Array.isArray(args) ? args : args.split(" "))], {
      cwd: dir,
      env: { ...env, ...moreEnv },
    });
  return {
    dir,
    write,
    read: (path) => readFileSync(join(dir, path), "utf8"),
    remove: (path) => rmSync(join(dir, path)),
    start,
    run: (args, moreEnv) => start(args, moreEnv).exited,
    async worker(moreEnv) {
      const worker = start("run", moreEnv);
      await worker.says(/Watching/);
      return worker;
    },
  };
}

/** The text of a handler file. */
export const handlerFile = (options) =>
  `import { defineHandler } from "rowcall";\nexport default defineHandler({ ${options} });\n`;

/** Copies each id of `t` into `effects`, within the event's transaction. */
export const COPYING = handlerFile(
  `table: "public.t", transaction: true, handle: ({ row }, { db }) => db.query("insert into public.effects (id) values ($1)", [row.id])`,
);
export const WITH_EFFECTS =
  "create table t (id int primary key, v text); create table effects (n serial, id int)";

/** Gives a project this repository's packages, and Rowcall among them. */
export function withPackages(app) {
  mkdirSync(join(app.dir, "node_modules"), { recursive: true });
  for (const name of readdirSync(join(ROOT, "node_modules")))
    symlinkSync(join(ROOT, "node_modules", name), join(app.dir, "node_modules", name));
  symlinkSync(ROOT, join(app.dir, "node_modules/rowcall"));
  return app;
}

/** The code blocks of a page that start by naming their file, as a project's files. */
export function filesIn(page) {
  const blocks = readFileSync(join(ROOT, page), "utf8").matchAll(
    /```\w+\n((?:\/\/|--) ([\w./-]+\.\w+)\n[\s\S]*?)```/g,
  );
  return Object.fromEntries([...blocks].map(([, code, path]) => [path, code]));
}

export const typeCheck = (app) =>
  launch(process.execPath, [join(ROOT, "node_modules/typescript/bin/tsc")], { cwd: app.dir }).exited;
