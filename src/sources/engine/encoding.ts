import { asciiOnly } from "../../core/common/logger.ts";
import { type Database, value } from "../../core/database/database.ts";

// A provider's text may have characters that a database in LATIN1, say, cannot hold. Postgres would refuse the
// whole statement, and with it a page of other objects.

const NOT_ASCII = /\P{ASCII}/gu;
const MARK = /\[U\+((?:10|[1-9A-F])?[\dA-F]{4})\]/g;

const hexOf = (character: string): string => Buffer.from(character).toString("hex");
const markOf = (character: string): string =>
  `[U+${character.codePointAt(0)?.toString(16).toUpperCase().padStart(4, "0")}]`;
const characterOf = (code: string): string => String.fromCodePoint(Number.parseInt(code, 16));

/** Whether each character that has been met fits a database, or "all". */
const known = new WeakMap<Database, Map<string, boolean> | "all">();

/** Tells which characters fit, of those that `list` gives. It is called only if some may not. */
async function fitting(database: Database, list: () => string[]): Promise<(character: string) => boolean> {
  if (!known.has(database)) {
    const encoding = await value<string>(database, "select current_setting('server_encoding')");
    if (!known.has(database)) known.set(database, encoding === "UTF8" ? "all" : new Map());
  }
  const fits = known.get(database);
  if (!(fits instanceof Map)) return () => true;
  const asked = [...new Set(list())].filter((character) => !fits.has(character));
  if (asked.length > 0) {
    const refused = new Set(
      await value<string[]>(database, "select to_json(array(select rowcall.unstorable($1)))", [
        asked.map(hexOf),
      ]),
    );
    for (const character of asked) fits.set(character, !refused.has(hexOf(character)));
  }
  return (character) => fits.get(character) ?? true;
}

/**
 * A copy that text and jsonb will take. They hold neither NUL nor half of a surrogate pair, which become U+FFFD.
 * A character that the database's encoding lacks becomes a mark, such as [U+1F3BE].
 */
export async function storable<Value>(database: Database, given: Value): Promise<Value> {
  const json = JSON.stringify(given).replace(/\\(?:\\|u(0000|d[89a-f]..))/g, (escaped, unstorable) =>
    unstorable ? "\ufffd" : escaped,
  );
  if (json.search(NOT_ASCII) < 0) return JSON.parse(json);
  const fits = await fitting(database, () => json.match(NOT_ASCII) ?? []);
  return JSON.parse(
    json.replace(NOT_ASCII, (character) => (fits(character) ? character : markOf(character))),
  );
}

/** A stored value with each of its marks as the character that it stands for. */
export async function unmarked<Value>(database: Database, stored: Value): Promise<Value> {
  const json = JSON.stringify(stored) ?? "";
  const characters = [...json.matchAll(MARK)].map(([, code]) => characterOf(code as string));
  if (characters.length === 0) return stored;
  const fits = await fitting(database, () => characters.filter((character) => character > "\x7f"));
  return JSON.parse(json.replace(MARK, (mark, code) => (fits(characterOf(code)) ? mark : characterOf(code))));
}

/** JSON that a text column in any encoding holds, and that parses to just what was given. */
export const asciiJson = (given: unknown): string => asciiOnly(JSON.stringify(given));
