import { setTimeout } from "node:timers/promises";
import pg from "pg";

const KEYS = 20_000;

const BUMP = `insert into counter as c select id, 1, repeat('x', 50) from generate_series($1::int, $2) id
  on conflict (id) do update set version = c.version + 1`;

/** Commits, rolls back and dawdles until `enough()` resolves to true. Writers contend for rows. */
export async function write(url, random, enough) {
  const pool = new pg.Pool({ connectionString: url, max: 1 }).on("error", () => {});
  pool.on("connect", (client) => client.on("error", () => {}));
  const bump = (client) => {
    // A fifth of the writes go to a few hot rows, whose events pile up behind each other.
    const hot = random(5) === 0;
    const first = random(hot ? 20 : KEYS);
    return client.query(BUMP, [first, first + random(hot ? 5 : 200)]);
  };
  while (!(await enough())) {
    const client = await pool.connect().catch(() => setTimeout(100));
    if (!client) continue;
    try {
      await client.query("begin; set local lock_timeout = '100ms'");
      await bump(client);
      if (random(10) === 0) {
        await client.query("savepoint s");
        await bump(client);
        await client.query(random(2) ? "rollback to s" : "release s");
      }
      if (random(10) === 0) await setTimeout(random(20) === 0 ? 3000 : random(200));
      await client.query(random(10) === 0 ? "rollback" : "commit");
      client.release();
    } catch {
      client.release(true);
    }
  }
  await pool.end();
}
