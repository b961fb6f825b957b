import { readFileSync } from "node:fs";
import { createSecureContext, type SecureContextOptions } from "node:tls";
import type { WorkerCore } from "../../core/6-worker/worker.ts";
import { codeOf, messageOf, RowcallError } from "../../core/common/errors.ts";
import { loggable } from "../../core/common/logger.ts";
import { QUERY_MS } from "../../core/context.ts";
import { value } from "../../core/database/database.ts";
import { configOf } from "../../core/database/pools.ts";
import type { Config } from "../../project/config.ts";
import { providersOf } from "../../sources/engine/provider.ts";
import { MARK } from "../../sources/sql-port/install.ts";
import { isSqlPortInPlace } from "../../sources/sql-setup.ts";
import type { Serving } from "../http/serve.ts";
import { syncedTables } from "./common/tables.ts";
import { Connection, type Port } from "./connection.ts";
import { loadParser } from "./rewrite/parser.ts";
import { Rewriter } from "./rewrite/rewriter.ts";
import { checkSqlExposure } from "./wire/exposure.ts";
import { serveWire } from "./wire/server.ts";
import { Requests } from "./writes/requests.ts";

const CONNECTIONS = 4;

function readTls(given: NonNullable<NonNullable<Config["sql"]>["tls"]>): SecureContextOptions {
  const read = (pem: string | Uint8Array): Buffer =>
    typeof pem === "string" && !pem.includes("-----BEGIN") ? readFileSync(pem) : Buffer.from(pem);
  try {
    const tls = { cert: read(given.cert), key: read(given.key) };
    createSecureContext(tls);
    return tls;
  } catch (error) {
    // What was taken for a path may be a key.
    const why = (error as { path?: string }).path
      ? `a file could not be read (${codeOf(error)})`
      : messageOf(error);
    throw new RowcallError(
      "invalid_option",
      `"sql.tls" cannot be used: ${why}. Give a certificate and its unencrypted key, each as PEM or as the path of a file.`,
    );
  }
}

async function requirePrepared({ context: { database } }: WorkerCore, config: Config): Promise<void> {
  if (await isSqlPortInPlace(database, config)) return;
  throw new RowcallError(
    "not_installed",
    "The SQL port is not installed, or has changed. Run `rowcall install` with sql.port in the config, or with ROWCALL_SQL_PORT set.",
  );
}

/** Checks the settings and loads the parser, before anything is installed. Resolves to what serves the port beside a worker. */
export async function prepareSqlPort(config: Config): Promise<(worker: WorkerCore) => Promise<Serving>> {
  const { port = 0, host = "127.0.0.1", tls: given, timeoutMs = 30_000 } = config.sql ?? {};
  checkSqlExposure(host, given !== undefined);
  const tls = given && readTls(given);
  const tables = syncedTables(providersOf(config));
  if (tables.size === 0)
    throw new RowcallError(
      "no_sources",
      'The SQL port writes to providers, and there is none. Add one to "sources" in the config.',
    );
  const parser = await loadParser();

  return async (worker) => {
    const { database, logger, stopping, workerId } = worker.context;
    await requirePrepared(worker, config);
    const name = await value<string>(database, "select current_database()");
    const { listenUrl } = config;
    if (!database.direct && !listenUrl)
      logger.warn(
        { code: "sql_behind_pooler" },
        "The database URL may be a pooler's, which the SQL port's clients cannot go through. Set listenUrl to the direct one.",
      );
    const onError = (error: unknown): void =>
      logger.warn({ error: loggable(error) }, "The SQL port met an error.");
    const sql = database.reserve(`sql ${workerId}`, CONNECTIONS, QUERY_MS);
    const shared: Port = {
      ...{ database, sql, tables, timeoutMs, stopping, onError },
      rewriter: new Rewriter({ parser, sql, tables, database: name, onError }),
      requests: new Requests(sql),
      underWay: new Set(),
      warn: (message) => logger.warn({ code: "sql_client_left" }, message),
    };
    const { url, close } = await serveWire({
      ...{ port, host, tls, onError },
      upstream: listenUrl ? { connectionString: listenUrl } : configOf(database.pool),
      database: name,
      mark: `${MARK}=on`,
      intercept: (end) => new Connection(shared, end),
    }).catch(async (error) => {
      await sql.close();
      throw error;
    });
    return {
      url,
      async close() {
        // A client whose write is at the provider is told what came of it.
        await Promise.all(shared.underWay);
        await close();
        await Promise.all(shared.underWay);
        await sql.close();
      },
    };
  };
}
