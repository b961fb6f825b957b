import { defineHandler } from "rowcall";
import { common, misbehave } from "./_common.ts";

export default defineHandler({
  table: "public.reminder",
  at: ({ row }) => row.due,
  retry: common.retry,
  transaction: true,
  concurrency: 2,
  async handle(event, { db }) {
    const { id, version, due } = event.row;
    await db.query("insert into public.reminded (id, version, due) values ($1, $2, $3)", [id, version, due]);
    misbehave(event);
  },
});
