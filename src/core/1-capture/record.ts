const QUOTE = 34;

/**
 * The text of the first `count` fields of a Postgres record literal, such as `(1,"a ""b""",)`. An empty field
 * is null. Postgres quotes a field that needs it, and doubles any quote or backslash inside.
 */
export function splitRecord(literal: string, count: number): (string | null)[] {
  const fields = new Array<string | null>(count);
  const end = literal.length - 1;
  let at = 1;
  for (let n = 0; n < count && at <= end; n++) {
    if (literal.charCodeAt(at) === QUOTE) {
      let close = literal.indexOf('"', at + 1);
      let escaped = false;
      while (literal.charCodeAt(close + 1) === QUOTE) {
        escaped = true;
        close = literal.indexOf('"', close + 2);
      }
      if (close < 0) throw new Error("a logged row is damaged: it has an unclosed quote");
      let field = literal.slice(at + 1, close);
      if (escaped) field = field.replaceAll('""', '"');
      fields[n] = field.includes("\\") ? field.replaceAll("\\\\", "\\") : field;
      at = close + 2;
    } else {
      const comma = literal.indexOf(",", at);
      const stop = comma < 0 ? end : comma;
      fields[n] = stop === at ? null : literal.slice(at, stop);
      at = stop + 1;
    }
  }
  return fields;
}
