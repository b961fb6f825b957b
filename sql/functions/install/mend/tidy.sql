-- After tables or their rows have been lost: forgets what belonged to those rows, and frees the keys that they had.
create or replace function rowcall.tidy() returns void
language sql as $$
  delete from rowcall.handler where table_id not in (select id from rowcall.watched_table);
  delete from rowcall.event where table_id not in (select id from rowcall.watched_table);
  delete from rowcall.summary;
  delete from rowcall.gap where table_id not in (select id from rowcall.watched_table);
  delete from rowcall.cursor where handler_id not in (select id from rowcall.handler);
  delete from rowcall.backfill where handler_id not in (select id from rowcall.handler);
  delete from rowcall.dead_letter where handler_id not in (select id from rowcall.handler);
  delete from rowcall.job where handler_id not in (select id from rowcall.handler);
  delete from rowcall.held where handler_id not in (select id from rowcall.handler);
  delete from rowcall.timer where handler_id not in (select id from rowcall.handler);
  delete from rowcall.alarm where handler_id not in (select id from rowcall.handler);
  delete from rowcall.waited where handler_id not in (select id from rowcall.handler);
  delete from rowcall.step where handler_id not in (select id from rowcall.handler);
  select rowcall.set_alarm(id) from rowcall.handler where definition ? 'waits';
  select rowcall.free_keys(handler_id, array(select unnest(keys) except select unnest(rowcall.busy_keys(handler_id, keys))), null)
  from (select handler_id, array_agg(distinct key) as keys from rowcall.held group by 1) w;
$$;
