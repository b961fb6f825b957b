import type { Logger } from "pino";
import type { CoreConfig } from "../common/config.ts";
import { RowcallError } from "../common/errors.ts";
import type { Database } from "../database/database.ts";
import { urlSchemaOf } from "../database/url-schema.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import { installHandlers } from "./install.ts";
import { planInstall } from "./plan.ts";
import { fingerprintOf, type Registration, readRegistrations } from "./registry.ts";
import { requireWhole } from "./schema.ts";

/** Installs the handlers, or checks that they are installed, and pairs each with its registration. */
export async function prepareHandlers(
  database: Database,
  handlers: readonly ResolvedHandler[],
  options: Pick<CoreConfig, "tables" | "retentionDays"> & {
    install: boolean;
    logger: Logger;
    signal?: AbortSignal;
  },
): Promise<[ResolvedHandler, Registration][]> {
  if (!options.install) await requireWhole(database);
  const { tableOf, stillLogs, warnings } = options.install
    ? await installHandlers(database, handlers, options)
    : await planInstall(database, handlers, { ...options, urlSchema: urlSchemaOf(database.pool) });
  for (const { code, message } of warnings) options.logger.warn({ code }, message);
  if (!options.install && stillLogs) {
    throw new RowcallError(
      "not_installed",
      `The config omits columns of ${stillLogs} that are still being logged. Run \`rowcall install\`.`,
    );
  }

  const registrations = await readRegistrations(database);
  return [...tableOf].map(([handler, table]) => {
    const registered = registrations.find(({ name }) => name === handler.name);
    const fingerprint = fingerprintOf(table, handler.definition);
    if (!registered || ![registered.fingerprint, ...registered.formerFingerprints].includes(fingerprint)) {
      throw new RowcallError(
        "not_installed",
        `${handler.label}: it is new or has changed since the last install. Run \`rowcall install\`.`,
      );
    }
    return [handler, { ...registered, table, fingerprint }];
  });
}
