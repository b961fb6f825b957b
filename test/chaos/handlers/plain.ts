import { defineHandler } from "rowcall";
import { common, misbehave, record } from "./_flaky.ts";

export default defineHandler({
  ...common,
  async handle(event, { db }) {
    misbehave(event);
    await record(db, "plain", [event]);
  },
});
