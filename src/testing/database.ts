import { EmbeddedPostgres } from "../embedded/postgres.ts";

/** A database for a test or a demo. */
export interface TestDatabase {
  url: string;
  close(): Promise<void>;
}

/** Starts an embedded Postgres. Its data is deleted by `close`, unless it is given a `directory` to keep it in. */
export async function startDatabase({ directory }: { directory?: string } = {}): Promise<TestDatabase> {
  const server = await EmbeddedPostgres.start({ directory, settings: directory ? {} : { fsync: "off" } });
  return { url: server.url, close: () => server.close() };
}
