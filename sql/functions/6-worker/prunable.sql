-- The tables that may have events to prune. In the live stream it looks at the first that has ended, and so does not
-- read through an open transaction's. Backfilled rows and older eras are left for rowcall.prune to judge.
create or replace function rowcall.prunable(days float8) returns int[]
language sql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
  select array(
    select t.id from rowcall.watched_table t, rowcall.stream(t.id, rowcall.era()) live
    where (select at from rowcall.unseen(live, '1:1:', pg_current_snapshot()) limit 1) < rowcall.cutoff(t.id, days)
      or exists (select from rowcall.event e where e.stream >= rowcall.stream(t.id, 0) and e.stream < live offset 0)
      or exists (select from rowcall.event e where e.stream > live and e.stream < rowcall.stream(t.id + 1, 0) offset 0))
$$;
