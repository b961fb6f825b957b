import { setTimeout } from "node:timers/promises";
import { defineHandler } from "rowcall";
import { common, EVERY, record } from "./_common.ts";

// It never fails by itself, so each failed attempt is the work of a fault or of Rowcall.
export default defineHandler({
  ...common,
  when: ({ row }) => row.id % EVERY.strict === 0,
  retry: { attempts: 3 },
  concurrency: 2,
  transaction: true,
  async handle(event, { db }) {
    await record(db, "strict", [event]);
    // Rowcall writes to a slow call's job while the call's transaction is open.
    if ((event.row.id + event.row.version) % 100 === 0) await setTimeout(150);
  },
});
