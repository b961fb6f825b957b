import type { Statement } from "./statements.ts";
import { spelling, type Token } from "./tokens.ts";

/** One item of the list in a `create table`: a column, or else a constraint or a `like`. */
export interface TablePart {
  column: string | undefined;
  spelling: string;
  at: number;
  end: number;
}

export interface CreateTable {
  /** As SQL. */
  name: string;
  /** Without its schema or quotes. */
  bareName: string;
  parts: TablePart[];
}

const HEAD =
  /^create (?:unlogged )?table (if not exists )?(?:"(?:[^"]|"")+"|[^ "]+)(?: \. (?:"(?:[^"]|"")+"|[^ "]+))*$/;
const NOT_A_COLUMN = /^(constraint|primary|unique|check|foreign|like|not|exclude (using|\())( |$)/;

const unquoted = ({ text }: Token): string =>
  text.startsWith('"') ? text.slice(1, -1).replaceAll('""', '"') : text;

function toPart(tokens: Token[]): TablePart[] {
  const [first, last, words] = [tokens[0], tokens.at(-1), spelling(tokens)];
  if (!first || !last) return [];
  const column = NOT_A_COLUMN.test(words) ? undefined : unquoted(first);
  return [{ column, spelling: words, at: first.at, end: last.end }];
}

/** Reads `create table name (…)`. Any other statement gives undefined, as do `as` and `partition of`. */
export function readCreateTable({ tokens, awaits = ";" }: Statement): CreateTable | undefined {
  const opensAt = tokens.findIndex(({ text }) => text === "(");
  const head = opensAt > 0 && awaits === ";" && HEAD.exec(spelling(tokens.slice(0, opensAt)));
  if (!head) return undefined;
  const items: Token[][] = [[]];
  let [at, depth] = [opensAt + 1, 0];
  for (; at < tokens.length; at++) {
    const token = tokens[at] as Token;
    if (token.text === "(" || token.text === "[") depth++;
    if ((token.text === ")" || token.text === "]") && --depth < 0) break;
    if (token.text === "," && depth === 0) items.push([]);
    else items.at(-1)?.push(token);
  }
  if (tokens.slice(at).some(({ text }) => text === "as")) return undefined;
  const ifNotExists = head[1] !== undefined;
  const name = tokens.slice(
    tokens.findIndex(({ text }) => text === "table") + (ifNotExists ? 4 : 1),
    opensAt,
  );
  return {
    name: name.map(({ text }) => text).join(""),
    bareName: unquoted(name.at(-1) as Token),
    parts: items.flatMap(toPart),
  };
}
