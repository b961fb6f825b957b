import { readFileSync } from "node:fs";
import { join } from "node:path";
import { EmbeddedPostgres } from "../../src/embedded/postgres.ts";

/** ROWCALL_TEST_POSTGRES names another version's `native` folder; see scripts/matrix.mjs. */
export const startCluster = (settings = {}) =>
  EmbeddedPostgres.start({
    home: process.env.ROWCALL_TEST_POSTGRES,
    settings: { fsync: "off", max_connections: 400, full_page_writes: "off", ...settings },
  });

export default async function setup(project) {
  const cluster = await startCluster();
  console.log(
    `Testing on Postgres ${readFileSync(join(cluster.dataDirectory, "PG_VERSION"), "utf8").trim()}`,
  );
  project.provide("clusterUrl", cluster.url);
  return () => cluster.close();
}
