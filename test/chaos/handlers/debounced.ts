import { defineHandler } from "rowcall";
import { common, EVERY, misbehave, record } from "./_common.ts";

/** The changes that an event says it stands for: those after its `old`, up to its `row`. */
function changesIn({ old, row }) {
  const before = old?.version ?? 0;
  return Array.from({ length: row.version - before }, (_, at) => ({
    row: { id: row.id, version: before + at + 1 },
  }));
}

export default defineHandler({
  ...common,
  debounce: { ms: 500, maxMs: 2000 },
  when: ({ row }) => row.id % EVERY.debounced === 0,
  transaction: true,
  concurrency: 2,
  async handleBatch(events, { db }) {
    await record(db, "debounced", events.flatMap(changesIn));
    events.forEach(misbehave);
  },
});
