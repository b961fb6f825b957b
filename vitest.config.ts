import { defineConfig } from "vitest/config";
import { BaseSequencer } from "vitest/node";

/** The fault tests mostly wait for leases to run out, which costs nothing while other files run. */
class FaultsFirst extends BaseSequencer {
  override async sort(files) {
    const sorted = await super.sort(files);
    const faults = sorted.filter(({ moduleId }) => moduleId.endsWith("faults.test.ts"));
    return [...new Set([...faults, ...sorted])];
  }
}

const common = {
  globalSetup: ["test/support/cluster.ts"],
  testTimeout: 60_000,
  hookTimeout: 60_000,
  expect: { poll: { timeout: 30_000, interval: 20 } },
  // The examples' tests import the built package, as a user's do.
  server: { deps: { external: [/\/dist\//] } },
};

export default defineConfig({
  test: {
    // Most tests wait on Postgres or on another process, so more of them can run than there are cores.
    maxWorkers: 3,
    globalSetup: ["test/support/build.ts"],
    sequence: { sequencer: FaultsFirst },
    projects: [
      {
        test: {
          ...common,
          name: "main",
          include: ["test/**/*.test.ts", "examples/*/*.test.ts"],
          exclude: [
            "test/system/**",
            "test/databases/**",
            "test/providers/**",
            "test/application/**",
            "test/features/**",
            "test/polling/**",
            "test/outbound/**",
            "test/sql/**",
          ],
        },
      },
      { test: { ...common, name: "databases", include: ["test/databases/*.test.ts"] } },
      { test: { ...common, name: "providers", include: ["test/providers/*.test.ts"] } },
      { test: { ...common, name: "application", include: ["test/application/*.test.ts"] } },
      { test: { ...common, name: "features", include: ["test/features/*.test.ts"] } },
      { test: { ...common, name: "polling", include: ["test/polling/*.test.ts"] } },
      { test: { ...common, name: "outbound", include: ["test/outbound/*.test.ts"] } },
      { test: { ...common, name: "sql", include: ["test/sql/*.test.ts"] } },
      // These need programs beyond npm, the npm registry, or minutes of real time.
      { test: { ...common, name: "system", include: ["test/system/**/*.test.ts"], testTimeout: 600_000 } },
    ],
  },
});
