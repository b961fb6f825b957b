/** The MB of tables and of indexes, and the live rows, of the log, of Rowcall's other tables and of the queue. */
export async function readSizes(arena) {
  const { rows: tables } = await arena.query(`select oid::regclass::text as name,
      case when oid = 'rowcall.event'::regclass then 'log' when relnamespace = 'rowcall'::regnamespace then 'other' else 'queue' end as part,
      pg_table_size(oid)::float8 / 1e6 as table, pg_indexes_size(oid)::float8 / 1e6 as index
    from pg_class where relkind = 'r' and relnamespace in ('rowcall'::regnamespace, 'rowcall_jobs'::regnamespace)`);
  const sizes = {};
  for (const { name, part, table, index } of tables) {
    const [{ rows }] = (await arena.query(`select count(*)::int as rows from ${name}`)).rows;
    for (const [column, value] of Object.entries({ MB: table, "index MB": index, rows }))
      sizes[`${part} ${column}`] = (sizes[`${part} ${column}`] ?? 0) + value;
  }
  return sizes;
}
