import { defineConfig } from "rowcall";

// Optional. To use your own database, set DATABASE_URL in the environment or in .env.
export default defineConfig({
  retentionDays: 7,
});
