import { resolve } from "node:path";
import { RowcallError } from "../core/common/errors.ts";
import type { Handler } from "../core/handler/define.ts";
import { type ResolvedHandler, resolveHandler } from "../core/handler/resolve.ts";
import type { Config } from "./config.ts";
import { type Found, loadFolder } from "./folder.ts";
import { loaderAdvice } from "./loader/import.ts";

const MAX_HANDLERS = 1000;

function withCompanions(handler: ResolvedHandler): ResolvedHandler[] {
  const companions = Object.entries(handler.builtIn.companions ?? {}).map(([suffix, given]) =>
    resolveHandler(given, { path: handler.label, name: `${handler.name}:${suffix}` }),
  );
  return [handler, ...companions];
}

/** The handlers in a folder or a list, and Rowcall's own beside them, checked. */
export async function loadHandlers(
  { handlers: from = "handlers", subfolders = false }: Pick<Config, "handlers" | "subfolders">,
  builtIn: readonly Handler[] = [],
): Promise<Found> {
  const own =
    typeof from === "string"
      ? await loadFolder(resolve(from), subfolders)
      : { handlers: from.map((given) => resolveHandler(given)), advice: [] };
  const handlers = [...own.handlers, ...builtIn.map((given) => resolveHandler(given))].flatMap(
    withCompanions,
  );
  const count = handlers.reduce((sum, { tables }) => sum + tables.length, 0);
  if (count > MAX_HANDLERS) {
    throw new RowcallError(
      "too_many_handlers",
      `There are ${count} handlers${count > handlers.length ? ", counting one for each table of a list" : ""}, and one worker runs at most ${MAX_HANDLERS}. Split them between workers.`,
    );
  }
  const byName = new Map<string, ResolvedHandler>();
  for (const handler of handlers) {
    const twin = byName.get(handler.name);
    if (twin) {
      throw new RowcallError(
        "invalid_handler",
        `${handler.label}: ${twin.label} is also named "${handler.name}". Give one of them another "name".`,
      );
    }
    byName.set(handler.name, handler);
  }
  return { handlers, advice: [...own.advice, ...loaderAdvice()] };
}
