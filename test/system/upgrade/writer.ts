import { setTimeout as sleep } from "node:timers/promises";
import { onTestFinished } from "vitest";
import { until } from "../../support/database.ts";
import { ACCOUNTS } from "./before.ts";

const GAP_MS = 20;

/** An application that keeps updating each account in turn, on one connection that outlives the upgrade. */
export async function startWriter(db) {
  const client = await db.connect();
  // To an application, a write that is kept waiting for long has failed.
  await client.query("set lock_timeout = '5s'");
  const ids = Object.values(ACCOUNTS);
  const errors = [];
  let writes = 0;
  let stopped = false;
  const writing = (async () => {
    for (; !stopped; writes++) {
      await client
        .query("update accounts set version = version + 1 where id = $1", [ids[writes % ids.length]])
        .catch((error) => errors.push(error));
      await sleep(GAP_MS);
    }
  })();
  const stop = async () => {
    stopped = true;
    await writing;
    return { errors };
  };
  onTestFinished(stop);
  return {
    stop,
    /** Resolves when every account has been written a few more times. */
    goesOn() {
      const target = writes + 3 * ids.length;
      return until(() => writes >= target);
    },
  };
}
