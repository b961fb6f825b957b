import { EventEmitter } from "node:events";
import Module from "node:module";
import { codeOf } from "../../core/common/errors.ts";
import { importNatively } from "./files.ts";

/** A test runner that keeps its own modules, in which a test's mocks are. */
export interface TestRunner {
  name: string;
  load(path: string): Promise<unknown>;
}

const VITEST: TestRunner = {
  name: "Vitest",
  async load(path) {
    const name = "vitest";
    const { vi } = await import(
      /* webpackIgnore: true */ /* turbopackIgnore: true */ /* @vite-ignore */ name
    );
    // Only the file itself is "actual": what it imports is mocked as for the test.
    return vi.importActual(path);
  },
};

const JEST: TestRunner = {
  name: "Jest",
  async load(path) {
    try {
      // Jest has replaced createRequire, and import().
      return Module.createRequire(path)(path);
    } catch (error) {
      if (codeOf(error) !== "ERR_REQUIRE_ESM") throw error;
      return importNatively(path);
    }
  },
};

/** The environment alone cannot tell, since a program that a test starts inherits it. */
export function testRunner(): TestRunner | undefined {
  if ("__vitest_worker__" in globalThis) return VITEST;
  const sandboxed = !(EventEmitter instanceof Function);
  return process.env.JEST_WORKER_ID && sandboxed ? JEST : undefined;
}
