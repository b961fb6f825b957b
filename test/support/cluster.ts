import { execFileSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { EmbeddedPostgres } from "../../src/embedded/postgres.ts";

/** ROWCALL_TEST_POSTGRES names another version's `native` folder; see scripts/matrix.mjs. */
export const startCluster = (settings = {}) =>
  EmbeddedPostgres.start({
    home: process.env.ROWCALL_TEST_POSTGRES,
    settings: { fsync: "off", max_connections: 400, full_page_writes: "off", ...settings },
  });

/** pg_dump reads no server newer than itself, so the dump is taken from the server that came with it. */
export function systemPostgres() {
  const debian = "/usr/lib/postgresql";
  if (!existsSync(debian))
    return dirname(execFileSync("pg_config", ["--bindir"], { encoding: "utf8" }).trim());
  return readdirSync(debian)
    .map((version) => join(debian, version))
    .findLast((home) => existsSync(join(home, "bin/initdb")));
}

export default async function setup(project) {
  const cluster = await startCluster();
  console.log(
    `Testing on Postgres ${readFileSync(join(cluster.dataDirectory, "PG_VERSION"), "utf8").trim()}`,
  );
  project.provide("clusterUrl", cluster.url);
  return () => cluster.close();
}
