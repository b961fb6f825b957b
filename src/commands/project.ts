import { existsSync } from "node:fs";
import type { ResolvedHandler } from "../core/handler/resolve.ts";
import type { Config } from "../project/config.ts";
import { loadHandlers } from "../project/load.ts";
import { providersOf } from "../sources/engine/provider.ts";
import { sourceHandler } from "../sources/handler.ts";

/** Every handler that a config asks for: the user's, and one for each source. */
export function loadProject(config: Config): Promise<ResolvedHandler[]> {
  const { handlers = "handlers" } = config;
  const ofSources = providersOf(config).map((provider) => sourceHandler(provider, config));
  // A project may do nothing but sync.
  const syncsOnly =
    ofSources.length > 0 &&
    typeof handlers === "string" &&
    /(^|[/\\])handlers$/.test(handlers) &&
    !existsSync(handlers);
  return loadHandlers(syncsOnly ? [] : handlers, ofSources);
}
