/** A word, a string, a quoted name or a sign. */
export interface Token {
  /** As written, except that a word is in lower case. */
  text: string;
  at: number;
  end: number;
  /** What would close it, if the text ends within it. */
  awaits?: string;
}

// To Postgres, all that is not ASCII is a letter, even a no-break space.
const WORD = /[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*/y;
const BLANK = /[ \t\n\r\f\v]+|--[^\n\r]*/y;
const DOLLAR_QUOTE = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y;
/** A string that starts on the line after another is part of it, and has the same escapes. */
const CONTINUED = /[ \t\f]*(?:--[^\n\r]*)?[\n\r](?:[ \t\n\r\f\v]|--[^\n\r]*[\n\r])*'/y;

function matchAt(pattern: RegExp, sql: string, at: number): string | undefined {
  pattern.lastIndex = at;
  return pattern.exec(sql)?.[0];
}

function endOfQuote(sql: string, opensAt: number, backslashEscapes: boolean): number | undefined {
  const quote = sql[opensAt];
  for (let at = opensAt + 1; at < sql.length; at++) {
    if (sql[at] === quote ? sql[at + 1] === quote : backslashEscapes && sql[at] === "\\") at++;
    else if (sql[at] === quote) {
      const gap = backslashEscapes && matchAt(CONTINUED, sql, at + 1);
      if (!gap) return at + 1;
      at += gap.length;
    }
  }
  return undefined;
}

function endOfComment(sql: string, opensAt: number): number | undefined {
  let depth = 0;
  for (const { 0: mark, index } of sql.slice(opensAt).matchAll(/\/\*|\*\//g)) {
    depth += mark === "/*" ? 1 : -1;
    if (depth === 0) return opensAt + index + 2;
  }
  return undefined;
}

function tokenAt(sql: string, at: number, backslashEscapes: boolean): Token {
  const enclosed = (end: number | undefined, closer: string): Token =>
    end === undefined
      ? { text: sql.slice(at), at, end: sql.length, awaits: closer }
      : { text: sql.slice(at, end), at, end };
  const first = sql[at] as string;
  if (first === '"') return enclosed(endOfQuote(sql, at, false), '"');
  if (first === "'") return enclosed(endOfQuote(sql, at, backslashEscapes), "'");
  if (/[eE]/.test(first) && sql[at + 1] === "'") return enclosed(endOfQuote(sql, at + 1, true), "'");
  if (sql.startsWith("/*", at)) return enclosed(endOfComment(sql, at), "*/");
  const tag = matchAt(DOLLAR_QUOTE, sql, at);
  if (tag) {
    const closesAt = sql.indexOf(tag, at + tag.length);
    return enclosed(closesAt < 0 ? undefined : closesAt + tag.length, tag);
  }
  const text = matchAt(WORD, sql, at) ?? first;
  return { text: text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase()), at, end: at + text.length };
}

/** Reads SQL as Postgres does, leaving out comments. `backslashEscapes` is `standard_conforming_strings = off`. */
export function* tokensOf(sql: string, from: number, backslashEscapes: boolean): Generator<Token> {
  for (let at = from; at < sql.length; ) {
    const blank = matchAt(BLANK, sql, at);
    if (blank) {
      at += blank.length;
      continue;
    }
    const token = tokenAt(sql, at, backslashEscapes);
    if (token.awaits || !token.text.startsWith("/*")) yield token;
    at = token.end;
  }
}

/** What is the same for two pieces of SQL that differ only in spacing, comments and the case of words. */
export const spelling = (tokens: readonly Token[]): string => tokens.map(({ text }) => text).join(" ");
