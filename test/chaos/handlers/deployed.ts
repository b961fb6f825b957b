import { defineHandler } from "rowcall";
import { optionsOf } from "../releases.ts";
import { record } from "./_common.ts";

export default defineHandler({
  table: "public.gauge",
  ...optionsOf(Number(process.env.CHAOS_RELEASE)),
  retry: { attempts: 1000, backoffMs: 20 },
  transaction: true,
  concurrency: 2,
  handleBatch: (events, { db }) => record(db, "deployed", events),
});
