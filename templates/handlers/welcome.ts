import { defineHandler } from "rowcall";

export default defineHandler({
  table: "public.users",
  async handle(event, { log }) {
    log.info(`welcome, ${event.row.email}`);
  },
});
