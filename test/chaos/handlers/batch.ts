import { defineHandler } from "rowcall";
import { common, misbehave, record } from "./_flaky.ts";

export default defineHandler({
  ...common,
  transaction: true,
  concurrency: 3,
  async handleBatch(events, { db }) {
    await record(db, "batch", events);
    events.forEach(misbehave);
  },
});
