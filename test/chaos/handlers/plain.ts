import { defineHandler } from "rowcall";
import { common, EVERY, misbehave, record } from "./_common.ts";

export default defineHandler({
  ...common,
  when: ({ row }) => row.id % EVERY.plain === 0,
  concurrency: 4,
  async handle(event, { db }) {
    misbehave(event);
    await record(db, "plain", [event]);
  },
});
