/** A batch may have any number of statements, and an error should still be readable. */
const MOST_NAMED = 1000;

/** The rows that providers have accepted. */
export class Written {
  readonly #tables = new Map<string, { ids: string[]; count: number }>();

  get isEmpty(): boolean {
    return this.#tables.size === 0;
  }

  add(table: string, ids: readonly string[], count = ids.length): void {
    const known = this.#tables.get(table) ?? { ids: [], count: 0 };
    known.ids.push(...ids.slice(0, MOST_NAMED - known.ids.length));
    known.count += count;
    this.#tables.set(table, known);
  }

  addAll(other: Written): void {
    for (const [table, { ids, count }] of other.#tables) this.add(table, ids, count);
  }

  /** A sentence for each table. */
  toString(): string {
    const sentences = [...this.#tables].map(([table, { ids, count }]) => {
      const rows = count === 1 ? `1 row of ${table} was` : `${count} rows of ${table} were`;
      return `${rows} written, which no rollback undoes: ${ids.join(", ")}${count > ids.length ? " and more" : ""}.`;
    });
    return sentences.join(" ");
  }
}
