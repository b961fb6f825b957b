import { defineHandler } from "rowcall";

export default defineHandler({
  table: "twilio.message",
  // A reply may have failed already by the time that it is first synced.
  on: ["insert", "update"],
  columns: ["status"],
  when: ({ row }) => row.status === "undelivered" || row.status === "failed",
  handle({ row }, { log }) {
    log.warn({ sid: row.id, errorCode: row.error_code }, "A reply was not delivered.");
  },
});
