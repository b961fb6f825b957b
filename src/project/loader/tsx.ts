import { readFileSync } from "node:fs";
import Module, { createRequire } from "node:module";
import { pathToFileURL } from "node:url";
import { MessageChannel } from "node:worker_threads";
import * as forRequire from "tsx/cjs/api";
import * as forImport from "tsx/esm/api";
import { codeOf } from "../../core/common/errors.ts";
import { importNatively, isEsm } from "./files.ts";
import * as hooks from "./hooks.ts";
import { noteImport, noteRequire } from "./imported.ts";
import { entryPoints, ownFile } from "./own-package.ts";

const ownRequire = createRequire(ownFile("package.json"));

/** tsx's choice between Node's two kinds of hook, which do not mix well. */
function hooksInThisThread(): boolean {
  const [major = 0, minor = 0, patch = 0] = process.versions.node.split(".").map(Number);
  const since = { 22: 22.003, 24: 11.001, 25: 1 }[major];
  return since === undefined ? major > 25 : minor + patch / 1000 >= since;
}

function hookImport(): void {
  if (hooksInThisThread()) {
    hooks.initialize({ entryPoints: entryPoints(), port: { postMessage: noteImport } });
    (Module as unknown as { registerHooks(given: object): void }).registerHooks({ ...hooks });
    return;
  }
  const { port1, port2: port } = new MessageChannel();
  port1.on("message", noteImport).unref();
  Module.register(pathToFileURL(ownFile("dist/src/project/loader/hooks.js")), {
    data: { entryPoints: entryPoints(), port },
    transferList: [port],
  });
}

/** Node 20 has no hook for `require`. */
function hookRequire(requireOwn: (name: string) => unknown): void {
  const names = new Set(Object.keys(entryPoints()));
  const own = new Map<string, unknown>();
  const original = Module.prototype.require;
  Module.prototype.require = function (this: Module, name: string): unknown {
    if (names.has(name) && this.filename !== ownFile("package.json")) {
      if (!own.has(name)) own.set(name, requireOwn(name));
      return own.get(name);
    }
    noteRequire(name, this.filename ?? "");
    return original.call(this, name);
  } as typeof original;
}

/** An install with --omit=optional has none, and tsx's hooks would then fail the application's own imports too. */
function requireEsbuild(): void {
  const fromTsx = createRequire(ownRequire.resolve("tsx/package.json"));
  try {
    createRequire(fromTsx.resolve("esbuild")).resolve(
      `@esbuild/${process.platform}-${process.arch}/package.json`,
    );
  } catch {
    // It has other places to look, and throws if they fail too.
    fromTsx("esbuild").transformSync("");
  }
}

/** The hooks are the whole process's, as under `tsx`, which is what lets handlers share the application's modules. */
function register(): void {
  if (!Module.register) throw new Error(`tsx needs Node 20.6 or later, and this is ${process.version}`);
  // An application that runs under tsx, ts-node or the like has chosen how its files are compiled.
  if (".ts" in ownRequire.extensions) {
    hookRequire(ownRequire);
  } else {
    requireEsbuild();
    let unregister = forRequire.register();
    hookRequire((name) => {
      // tsx would compile Rowcall's modules into a second copy.
      unregister();
      try {
        return ownRequire(name);
      } finally {
        unregister = forRequire.register();
      }
    });
    forImport.register();
  }
  hookImport();
}

let registered: Promise<void> | undefined;

/** A build's output needs no compiling, and under tsx its aliases would lead back to the source. */
function requireIfCompiled(path: string): unknown {
  if (
    registered ||
    !/\.c?js$/.test(path) ||
    isEsm(path) ||
    !readFileSync(path, "utf8").includes("__esModule")
  )
    return undefined;
  try {
    return createRequire(path)(path);
  } catch (error) {
    if (/MODULE|ESM/.test(codeOf(error) ?? "") || error instanceof SyntaxError) return undefined;
    throw error;
  }
}

/** Loads a file as `tsx` would, started in this folder. */
export async function load(path: string): Promise<unknown> {
  const compiled = requireIfCompiled(path);
  if (compiled) return compiled;
  registered ??= Promise.resolve().then(register);
  await registered;
  return isEsm(path) ? importNatively(path) : createRequire(path)(path);
}
