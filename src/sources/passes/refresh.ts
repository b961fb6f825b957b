import { fetchObject } from "../engine/observe.ts";
import { named, tableOf } from "../engine/provider.ts";
import type { Steps } from "./step.ts";

const BATCH = 20;
const GIVE_UP_MS = 40 * 86_400_000;

/** Fetches the rows that may yet change unannounced. The older a row is, the less often. */
export const refresh: Steps = async function* (session, { subject, beganMs }) {
  const { database, provider, account } = session;
  const collection = named(provider.collections, subject, "collection");
  for (;;) {
    const rows = await database.rows<{ id: string }>(
      `select id from (select id from ${tableOf(provider, collection)} where account_id = $3 and not deleted and (${collection.unfinished})) t
       join rowcall.synced_object o using (id)
       where (o.source, o.collection) = ($1, $2) and o.created_ms > $4::bigint - ${GIVE_UP_MS}
         and o.confirmed_ms < $4::bigint - greatest($5::bigint, least(($4::bigint - o.created_ms) / 4, $5::bigint * 240))
       order by o.confirmed_ms limit ${BATCH}`,
      [provider.name, subject, account, beganMs, provider.settings.pollMs],
    );
    for (const row of rows) await fetchObject(session, collection, row);
    yield { objects: rows.length, position: rows.length < BATCH ? undefined : {} };
  }
};
