import type { Logger } from "pino";
import type { CoreConfig } from "../common/config.ts";
import { RowcallError } from "../common/errors.ts";
import type { Database } from "../database/database.ts";
import { urlSchemaOf } from "../database/url-schema.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import { installHandlers } from "./install.ts";
import { type Plan, planInstall } from "./plan.ts";
import { registrationOf } from "./register.ts";
import { knows, type Registration, readRegistrations } from "./registry.ts";
import { requireWhole } from "./schema.ts";

/** Installs the handlers, or checks that they are installed, and pairs each of their parts with its registration. */
export async function prepareHandlers(
  database: Database,
  handlers: readonly ResolvedHandler[],
  options: Pick<CoreConfig, "tables" | "retentionDays"> & {
    install: boolean;
    logger: Logger;
    signal?: AbortSignal;
  },
): Promise<{ handlers: [ResolvedHandler, Registration][] } & Pick<Plan, "followed">> {
  if (!options.install) await requireWhole(database);
  const { parts, followed, stillLogs, warnings } = options.install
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
  const paired = [...parts].flatMap(([{ name, label }, ownParts]) => {
    const own = registrations.filter((registration) => registration.name === name);
    return ownParts.flatMap((part): [ResolvedHandler, Registration][] => {
      const { handler, table, fingerprint } = part;
      const registered = registrationOf(part, own);
      if (registered && knows(registered, fingerprint))
        return [[handler, { ...registered, table, fingerprint }]];
      // This is older code, and the newer has since dropped the table.
      if (!registered && own.some((one) => one.fingerprint !== fingerprint && knows(one, fingerprint)))
        return [];
      throw new RowcallError(
        "not_installed",
        `${label}: it is new or has changed since the last install. Run \`rowcall install\`.`,
      );
    });
  });
  return { handlers: paired, followed };
}
