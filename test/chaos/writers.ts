import { setTimeout } from "node:timers/promises";
import { isLostConnection } from "./errors.ts";
import { ownPool } from "./session.ts";

const PAIRS = 10_000;

const BUMP = `insert into counter as c (id, version) select id, 1 from generate_series($1::int, $2) id
  on conflict (id) do update set version = c.version + 1`;

/**
 * Writers contend for the rows of `counter`. Each locks them in rising order, so they never deadlock. A statement
 * takes whole pairs of rows, so a user trigger that changes the other of a pair keeps to that order.
 */
export async function bumpCounters(client, random) {
  // A fifth of the writes go to a few hot rows, whose events pile up behind each other.
  const hot = random(5) === 0;
  const bump = (pair) => client.query(BUMP, [2 * pair, 2 * (pair + random(hot ? 3 : 100)) + 1]);
  const first = random(hot ? 10 : PAIRS);
  await bump(first);
  if (random(10) === 0) {
    await client.query("savepoint s");
    await bump(first + random(hot ? 3 : 200));
    await client.query(random(2) ? "rollback to s" : "release s");
  }
  if (random(10) === 0) await setTimeout(random(20) === 0 ? 3000 : random(200));
}

/** Changes a row of `gauge`, and notes if the change is owed. The lock keeps that true until the commit. */
export async function bumpGauge(client, random) {
  const column = random(2) ? "a" : "b";
  await client.query(
    `with changed as (
       insert into gauge as g (id, version) values ($1, 1)
       on conflict (id) do update set version = g.version + 1, ${column} = g.version
       returning id, version
     )
     insert into owed select id, version from changed, (select kinds from in_force for share) f
     where case when version = 1 then 'insert' else $2 end = any (kinds)`,
    [random(random(5) ? 20 : 100_000), column],
  );
  await setTimeout(random(10) === 0 ? random(200) : 0);
}

const SOON = "clock_timestamp() + $1 * interval '1 ms'";
const RECENT = "id > (select max(id) from reminder) - 150 and (id + $1) % 37 = 0";
const REMINDER_CHANGES = [
  `insert into reminder (version, due) select 1, ${SOON} from generate_series(1, 5) returning id, version, due`,
  `update reminder set version = version + 1, due = ${SOON} where ${RECENT} returning id, version, due`,
  `update reminder set version = version + 1 where ${RECENT} returning id, version, due`,
  `update reminder set version = version + 1, due = null where ${RECENT} returning id, version, due`,
  `delete from reminder where ${RECENT} returning id, version + 1, null::timestamptz`,
];

/** Sets, moves and calls off timers that are seconds away. It must be the table's only writer. */
export async function moveReminders(client, random) {
  await client.query(
    "update reminder_change set committed_by = clock_timestamp() where committed_by is null",
  );
  await client.query(
    `with changed as (${REMINDER_CHANGES[random(5)]}) insert into reminder_change select * from changed`,
    [random(8000)],
  );
  await setTimeout(random(10) === 0 ? random(500) : 0);
}

/** The application's transactions, and those of them that failed for no reason that a fault gave. */
export class Writers {
  failures = [];
  #url;
  #outages = { begun: 0, ended: 0 };

  constructor(url) {
    this.#url = url;
  }

  /** Runs a fault that may end any connection made before it is over. */
  async excuse(fault) {
    this.#outages.begun++;
    await fault();
    this.#outages.ended++;
  }

  /** Commits or rolls back one `change` after another, for as long as `another()` resolves to true. */
  async write(change, random, another) {
    const pool = ownPool(this.#url, 1);
    let client = null;
    let endedBefore = 0;
    while (await another()) {
      try {
        if (!client) {
          endedBefore = this.#outages.ended;
          client = await pool.connect();
        }
        await client.query("begin");
        await change(client, random);
        await client.query(random(10) === 0 ? "rollback" : "commit");
      } catch (error) {
        if (!(isLostConnection(error) && this.#outages.begun > endedBefore)) this.failures.push(error);
        client?.release(true);
        client = null;
        await setTimeout(100);
      }
    }
    client?.release();
    await pool.end();
  }
}
