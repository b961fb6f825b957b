import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { EmbeddedPostgres } from "../../src/embedded/postgres.ts";
import { doctor, install, listDeadLetters, PermanentError, runOnce } from "../../src/index.ts";
import { systemPostgres } from "../support/cluster.ts";
import { database, ownCluster, range, recorder } from "../support/database.ts";

const useXids = (db, count) =>
  db.sql(`do $$ begin for n in 1..${count} loop perform pg_current_xact_id(); commit; end loop; end $$`);

test.each([
  ["lower", 20_000, 0],
  ["higher", 0, 20_000],
  ["about the same", 0, 0],
])(
  "restored into a cluster whose transaction ids are %s, pending and new events arrive, and no others",
  async (_, before, after) => {
    const home = systemPostgres();
    const cluster = await EmbeddedPostgres.start({ home, settings: { fsync: "off" } });
    onTestFinished(() => cluster.close());
    const source = await database(undefined, { cluster, name: "app" });
    const target = await database("", { cluster: await ownCluster(), name: "app" });
    await useXids(source, before);
    await useXids(target, after);

    const { handler, ids } = recorder({
      order: "table",
      handle({ row }) {
        if (row.id === 0) throw new PermanentError("dead");
      },
    });
    await install({ ...source.config, handlers: [handler] });
    const late = await source.connect();
    await late.query("begin; insert into t values (4)");
    await source.sql("insert into t values (0), (1), (2), (3)");
    await runOnce({ ...source.config, handlers: [handler] });
    await late.query("commit");
    await source.sql("insert into t values (5)");

    const dump = execFileSync(join(home, "bin/pg_dump"), [source.url]);
    execFileSync(join(home, "bin/psql"), ["--quiet", "--set=ON_ERROR_STOP=1", target.url], { input: dump });
    await target.sql("insert into t values (6)");
    expect(await target.status()).toMatchObject({ pending: 3, dead: 1 });
    const worker = await target.start(handler);
    await target.sql("insert into t values (7)");
    await worker.idle();
    await useXids(target, 21_000);
    await target.sql("insert into t values (8)");
    await worker.idle();
    expect(ids()).toEqual(range(8));
    expect(await listDeadLetters(target.config)).toMatchObject([{ event: { row: { id: 0 } } }]);
    expect((await doctor({ ...target.config, handlers: [handler] })).map(({ code }) => code)).toEqual([
      "dead_letters",
    ]);
    await worker.stop();
  },
);
