import { defineHandler } from "rowcall";
import { common, misbehave, record } from "./_common.ts";

export default defineHandler({
  ...common,
  order: { by: ["lane"] },
  transaction: true,
  concurrency: 3,
  async handleBatch(events, { db }) {
    await record(db, "batch", events, { images: true });
    events.forEach(misbehave);
  },
});
