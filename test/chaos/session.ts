import { setTimeout } from "node:timers/promises";
import pg from "pg";
import { ORDINARY_SESSION } from "../support/awkward.ts";
import { isLostConnection } from "./errors.ts";

export const APPLICATION = "chaos";

/** A pool for the run's own use: read committed and with no time limits, whatever the database's defaults. */
export const ownPool = (url, max) =>
  new pg.Pool({ connectionString: url, max, options: ORDINARY_SESSION, application_name: APPLICATION })
    .on("error", () => {})
    .on("connect", (client) => client.on("error", () => {}));

/** A function that runs a query, again and again while its connection is lost or it has to give way to a lock. */
export const persistent = (pool, signal) => async (text, values) => {
  for (;;) {
    signal.throwIfAborted();
    try {
      return (await pool.query(text, values)).rows;
    } catch (error) {
      if (!isLostConnection(error) && !["55P03", "40P01"].includes(error.code)) throw error;
      await setTimeout(200);
    }
  }
};
