import pg from "pg";
import { storable } from "./encoding.ts";
import { type Collection, type Observation, tableOf } from "./provider.ts";
import type { Session } from "./session.ts";
import { PAST_GUARD } from "./tables.ts";

/**
 * Gives stored rows the `included` fields that they have never had, and fires no handler: the objects have not
 * changed, and were only read less fully before. What an event reports is left to fire as usual.
 */
export async function addIncluded(
  { database, provider, account }: Session,
  collection: Collection,
  observations: readonly Observation[],
): Promise<void> {
  const { included = [], columns } = collection;
  const read = observations.filter(
    ({ data, event }) => !event && included.some((field) => data && field in data),
  );
  if (read.length === 0) return;
  const table = tableOf(provider, collection);
  const objects = await storable(
    database,
    read.map(({ id, data }) => ({ id, data })),
  );
  const lacking = await database.rows<{ id: string }>(
    `select id from ${table} where account_id = $1 and id = any ($2) and not data ?& $3`,
    [account, objects.map(({ id }) => id), included],
  );
  if (lacking.length === 0) return;
  const wanted = JSON.stringify(objects.filter(({ id }) => lacking.some((row) => row.id === id)));
  await database.transaction(async (sql) => {
    // As in store.ts, a collection has one writer at a time.
    await sql.rows(
      `select set_config('rowcall.capture', 'off', true), ${PAST_GUARD}
       from (select from rowcall.collection where (source, name) = ($1, $2) for no key update) locked`,
      [provider.name, collection.name],
    );
    for (const field of included) {
      const column = field in columns ? `, ${pg.escapeIdentifier(field)} = nullif(o.data->$3, 'null')` : "";
      await sql.rows(
        `update ${table} t set data = t.data || jsonb_build_object($3::text, o.data->$3) ${column}
         from jsonb_to_recordset($2) o(id text, data jsonb)
         where t.id = o.id and t.account_id = $1 and o.data ? $3 and not t.data ? $3`,
        [account, wanted, field],
      );
    }
  });
}
