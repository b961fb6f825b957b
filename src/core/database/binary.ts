const INT8_OID = 20;

/** A bigint[] parameter in Postgres's binary format, which is several times cheaper than text at both ends. */
export function bigintArray<Item>(items: readonly Item[], numberOf: (item: Item) => number | null): Buffer {
  const view = new DataView(new ArrayBuffer(20 + items.length * 12));
  // The header: dimensions, whether there may be nulls, the type, the length and the first index.
  for (const [word, value] of [1, 1, INT8_OID, items.length, 1].entries()) view.setInt32(word * 4, value);
  let at = 20;
  for (const item of items) {
    const number = numberOf(item);
    view.setInt32(at, number === null ? -1 : 8);
    at += 4;
    if (number === null) continue;
    view.setUint32(at, Math.floor(number / 2 ** 32));
    view.setUint32(at + 4, number >>> 0);
    at += 8;
  }
  return Buffer.from(view.buffer, 0, at);
}
