// A Handler's `table` is promised to be a string, so a list travels beside it. The symbol is registered, so that it
// holds across two copies of the package.
const LIST = Symbol.for("rowcall.tableList");

/** How a list of tables is shown. */
export const joinTables = (tables: readonly string[]): string => tables.join(", ");

/** The options, with a list in `table` joined. */
export function packTables<Options extends { table: string | readonly string[] }>(
  options: Options,
): Options & { table: string } {
  // Options are not checked yet, so they may be anything.
  const table = options?.table;
  if (!Array.isArray(table)) return options as Options & { table: string };
  return { ...options, table: joinTables(table), [LIST]: table };
}

/** A handler's `table` as it was written. A copy of the handler may have been given another. */
export function unpackTables(handler: { table?: unknown; [LIST]?: string[] }): unknown {
  const list = handler[LIST];
  return list && joinTables(list) === handler.table ? list : handler.table;
}
