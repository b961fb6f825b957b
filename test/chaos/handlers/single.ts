import { defineHandler } from "rowcall";
import { common, EVERY, misbehave, record } from "./_common.ts";

export default defineHandler({
  ...common,
  when: ({ row }) => row.id % EVERY.single === 0,
  order: { by: ["lane"] },
  concurrency: 4,
  transaction: true,
  async handle(event, { db }) {
    await record(db, "single", [event]);
    misbehave(event);
  },
});
