import { defineHandler } from "rowcall";
import { common, misbehave, record } from "./_flaky.ts";

export default defineHandler({
  ...common,
  transaction: true,
  async handle(event, { db }) {
    await record(db, "single", [event]);
    misbehave(event);
  },
});
