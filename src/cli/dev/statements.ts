import { spelling, type Token, tokensOf } from "./tokens.ts";

export interface Statement {
  /** Without the `;`. There is at least one. */
  tokens: Token[];
  at: number;
  end: number;
  /** What it needs next, if the text ends before its `;`. */
  awaits?: string;
}

const ROUTINE = /^create (or replace )?(function|procedure) /;

/** The first statement from an offset on, or undefined if there are only comments and blanks. */
export function nextStatement(sql: string, from: number, backslashEscapes: boolean): Statement | undefined {
  const tokens: Token[] = [];
  let parentheses = 0;
  /** Each `begin atomic`, and each `case` within one, has an `end`. */
  let blocks = 0;
  for (const token of tokensOf(sql, from, backslashEscapes)) {
    const [{ text }, previous] = [token, tokens.at(-1)?.text];
    if (text === ";" && parentheses === 0 && blocks === 0) {
      if (tokens[0]) return { tokens, at: tokens[0].at, end: token.end };
      continue;
    }
    tokens.push(token);
    if (text === "(") parentheses++;
    else if (text === ")") parentheses = Math.max(0, parentheses - 1);
    // After these, even a keyword is a name.
    else if (parentheses > 0 || previous === "." || previous === "as") continue;
    else if (text === "atomic" && previous === "begin" && ROUTINE.test(spelling(tokens.slice(0, 5))))
      blocks++;
    else if (text === "case" && blocks > 0) blocks++;
    else if (text === "end" && blocks > 0) blocks--;
  }
  const awaits = tokens.at(-1)?.awaits ?? (parentheses > 0 ? ")" : blocks > 0 ? "end" : ";");
  return tokens[0] && { tokens, at: tokens[0].at, end: sql.length, awaits };
}

/** All of a text's statements. The last may be unfinished. */
export function statementsOf(sql: string, backslashEscapes: boolean): Statement[] {
  const statements: Statement[] = [];
  for (;;) {
    const statement = nextStatement(sql, statements.at(-1)?.end ?? 0, backslashEscapes);
    if (!statement) return statements;
    statements.push(statement);
  }
}
