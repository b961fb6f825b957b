import { readdir } from "node:fs/promises";
import { join, resolve } from "node:path";
import { codeOf, RowcallError } from "../core/common/errors.ts";
import type { Handler } from "../core/handler/define.ts";
import { type ResolvedHandler, resolveHandler } from "../core/handler/resolve.ts";
import { displayPath, importDefault } from "./import.ts";

const MAX_HANDLERS = 1000;
const EXTENSION = /\.m?[jt]s$/;
const NOT_A_HANDLER = /^[_.]|\.test\.|\.d\.m?ts$/;

async function loadFolder(folder: string): Promise<ResolvedHandler[]> {
  const files = await readdir(folder).catch((cause) => {
    if (codeOf(cause) !== "ENOENT" && codeOf(cause) !== "ENOTDIR") throw cause;
    throw new RowcallError(
      "no_handlers",
      `There is no folder ${displayPath(folder)}. Run \`rowcall init\` to make one, or name yours with --handlers.`,
    );
  });
  const handlers: ResolvedHandler[] = [];
  for (const file of files.filter((name) => EXTENSION.test(name) && !NOT_A_HANDLER.test(name)).sort()) {
    const path = join(folder, file);
    const name = file.replace(EXTENSION, "");
    handlers.push(resolveHandler(await importDefault(path), { path: displayPath(path), name }));
  }
  return handlers;
}

function withCompanions(handler: ResolvedHandler): ResolvedHandler[] {
  const companions = Object.entries(handler.builtIn.companions ?? {}).map(([suffix, given]) =>
    resolveHandler(given, { path: handler.label, name: `${handler.name}:${suffix}` }),
  );
  return [handler, ...companions];
}

/** The handlers in a folder or a list, and Rowcall's own beside them, checked. */
export async function loadHandlers(
  from: string | readonly Handler[] = "handlers",
  builtIn: readonly Handler[] = [],
): Promise<ResolvedHandler[]> {
  const own =
    typeof from === "string" ? await loadFolder(resolve(from)) : from.map((given) => resolveHandler(given));
  const handlers = [...own, ...builtIn.map((given) => resolveHandler(given))].flatMap(withCompanions);
  if (handlers.length > MAX_HANDLERS) {
    throw new RowcallError(
      "too_many_handlers",
      `There are ${handlers.length} handlers, and one worker runs at most ${MAX_HANDLERS}. Split them between workers.`,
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
  return handlers;
}
