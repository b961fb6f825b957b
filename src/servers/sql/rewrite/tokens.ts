import type { ScanToken } from "libpg-query";
import type { Span } from "./edits.ts";

/** The tokens of some SQL, without its comments, by their places. The parse tree tells where things start, but not where they end. */
export class Tokens {
  readonly #all: ScanToken[];
  readonly #places: Map<number, number>;

  constructor(scanned: readonly ScanToken[]) {
    this.#all = scanned.filter(({ tokenName }) => !tokenName.endsWith("_COMMENT"));
    this.#places = new Map(this.#all.map(({ start }, place) => [start, place]));
  }

  /** The place of the token that starts at a location in the tree, which leaves out a zero. */
  at(location = 0): number {
    const place = this.#places.get(location);
    if (place === undefined) throw new Error(`No token starts at byte ${location}.`);
    return place;
  }

  /** Whether a token is this keyword or mark. After a dot, a keyword is a name. */
  is(place: number, text: string): boolean {
    const token = this.#all[place];
    return token?.text.toLowerCase() === text && !(token.keywordKind && this.#all[place - 1]?.text === ".");
  }

  /** The bytes of the tokens from one place, up to but not including another. */
  span(from: number, to: number): Span {
    const start = (this.#all[from] ?? this.#all.at(-1))?.[from < this.#all.length ? "start" : "end"] ?? 0;
    return [start, to > from ? (this.#all[to - 1]?.end ?? start) : start];
  }

  /** The place after a name, which may have an escape character of its own. */
  afterWord(place: number): number {
    return this.is(place + 1, "uescape") && /^u&/i.test(this.#all[place]?.text ?? "") ? place + 3 : place + 1;
  }

  /** The same for one that may have dots. */
  afterName(place: number): number {
    const next = this.afterWord(place);
    return this.is(next, ".") ? this.afterName(next + 1) : next;
  }

  /** The nearest such keyword before a place. */
  before(place: number, keyword: string): number {
    let found = place - 1;
    while (found > 0 && !this.is(found, keyword)) found--;
    return found;
  }

  /** The first place outside any parentheses for which `test` holds, or else the end of the statement. */
  seek(from: number, test: (place: number) => boolean = () => false): number {
    let place = from;
    for (let depth = 0; place < this.#all.length; place++) {
      if (depth === 0 && (this.is(place, ";") || this.is(place, ")") || test(place))) break;
      depth += Number(this.is(place, "(")) - Number(this.is(place, ")"));
    }
    return place;
  }
}
