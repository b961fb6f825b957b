import { randomUUID } from "node:crypto";
import { setTimeout } from "node:timers/promises";

const alter = (action) => `alter table counter ${action}`;

/** Each is made and, a little later, undone. */
const MIGRATIONS = {
  "dropped and added column": [alter("drop extra"), alter("add extra int")],
  "renamed column": [alter("rename amount to amount_renamed"), alter("rename amount_renamed to amount")],
  // No worker can start until it is undone.
  "renamed order column": [alter("rename lane to lane_renamed"), alter("rename lane_renamed to lane")],
  "retyped column": [alter("alter amount type text"), alter("alter amount type int using amount::int")],
  index: ["create index by_version on counter (version)", "drop index by_version"],
  // One changes a row that the statement has passed, and the other a row whose own trigger has yet to fire.
  "user triggers": [
    `create trigger behind before insert on counter for each row when (new.id % 20 = 11) execute function bump_neighbour('-1');
     create trigger ahead after insert or update on counter for each row when (new.id % 20 = 0) execute function bump_neighbour('1')`,
    "drop trigger behind on counter; drop trigger ahead on counter",
  ],
};

/** The faults that change the watched table, one at a time as a migration tool would. */
export function migrations({ asOwner, progress, signal }) {
  // It gives way to writers and is tried again. Its id tells if a try whose answer was lost had committed.
  const migrate = (statements) =>
    asOwner(
      `set local lock_timeout = '500ms'; insert into migration values ('${randomUUID()}'); ${statements}`,
    ).catch((error) => {
      if (error.constraint !== "migration_pkey") throw error;
    });
  return Object.entries(MIGRATIONS).map(([name, [up, down]]) => ({
    name,
    lane: "migrations",
    async strike(random) {
      await migrate(up);
      await Promise.all([progress.burst(), setTimeout(500 + random(2000), undefined, { signal })]);
      await migrate(down);
      await progress.burst();
    },
  }));
}
