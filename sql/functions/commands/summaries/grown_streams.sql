-- Every transaction before `horizon` has ended. Gives the streams to which that has added since an earlier horizon,
-- or with null all of them.
create or replace function rowcall.grown_streams(since xid8, out horizon xid8, out streams bigint[])
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
begin
  horizon := pg_snapshot_xmin(pg_current_snapshot());
  streams := '{}';
  if horizon = since then return; end if;
  streams := array(
    select s from rowcall.watched_table t, rowcall.streams(t.id) s
    where since is null or exists (select from rowcall.events_in(s, since, 0, horizon, 0, 1)));
end $$;
