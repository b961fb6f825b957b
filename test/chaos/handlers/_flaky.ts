/** Fails about one event in 500 at its first attempt, and one in 5,000 at its second too. */
export function misbehave({ row, attempt }) {
  const luck = (row.id * 7919 + row.version * 104_729) % 5000;
  if (attempt <= (luck === 0 ? 2 : luck < 10 ? 1 : 0)) throw new Error("flaky");
}

export const common = {
  table: "counter",
  on: ["insert", "update"],
  retry: { attempts: 1000, backoffMs: 20 },
};

export const record = (db, handler, events) =>
  db.query("insert into effect (handler, id, version) select $1, unnest($2::int[]), unnest($3::int[])", [
    handler,
    events.map(({ row }) => row.id),
    events.map(({ row }) => row.version),
  ]);

/** Each handler takes the rows whose id is a multiple of this. Those that write once an event would be too slow for all. */
export const EVERY = { batch: 1, single: 7, plain: 5 };
