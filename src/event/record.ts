const QUOTE = 34;

/**
 * Splits a Postgres record literal, such as `(1,"a ""b""",)`, into each field's own text. An empty field
 * is null. Postgres quotes a field that needs it, and doubles any quote or backslash inside.
 */
export function splitRecord(literal: string, limit = Infinity): (string | null)[] {
  const fields: (string | null)[] = [];
  const end = literal.length - 1;
  let at = 1;
  while (at <= end && fields.length < limit) {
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
      fields.push(field.includes("\\") ? field.replaceAll("\\\\", "\\") : field);
      at = close + 2;
    } else {
      const comma = literal.indexOf(",", at);
      const stop = comma < 0 ? end : comma;
      fields.push(stop === at ? null : literal.slice(at, stop));
      at = stop + 1;
    }
  }
  return fields;
}
