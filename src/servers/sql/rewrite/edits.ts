// A new text made of stretches of an old one, so that a position in an error can be traced back.

/** Bytes of the original, from one offset up to another. */
export type Span = readonly [from: number, to: number];
export type Piece = string | Span;

export interface Edit {
  span: Span;
  pieces: Piece[];
}

/** A stretch of the original, with edits that lie within it and do not overlap. */
export function edited([from, to]: Span, edits: readonly Edit[]): Piece[] {
  let at = from;
  const pieces = edits
    .toSorted((a, b) => a.span[0] - b.span[0] || a.span[1] - b.span[1])
    .flatMap(({ span, pieces }): Piece[] => {
      const kept: Span = [at, span[0]];
      at = span[1];
      return [kept, ...pieces];
    });
  return [...pieces, [at, to]];
}

const textOf = (original: Buffer, piece: Piece): string =>
  typeof piece === "string" ? piece : original.toString("utf8", ...piece);
const lengthOf = (text: string): number => [...text].length;

export const joined = (original: Buffer, pieces: readonly Piece[]): string =>
  pieces.map((piece) => textOf(original, piece)).join("");

/** Where a character of the new text was in the original, if it was. Postgres counts them from one. */
export function tracedBack(original: Buffer, pieces: readonly Piece[], position: number): number | undefined {
  let left = position;
  for (const piece of pieces) {
    const length = lengthOf(textOf(original, piece));
    if (left <= length)
      return typeof piece === "string" ? undefined : lengthOf(textOf(original, [0, piece[0]])) + left;
    left -= length;
  }
  return undefined;
}
