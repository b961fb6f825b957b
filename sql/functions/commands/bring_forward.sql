-- For the test kit: makes every timer and retry due so many milliseconds sooner, or with null due now.
--
-- The clock that users' SQL and code read cannot be moved. Had Rowcall's alone moved, `now() + interval '1 day'`
-- would be in the past for every test after the first.
create or replace function rowcall.bring_forward(ms bigint) returns void
language plpgsql as $$
declare
  h rowcall.handler;
  now_ms bigint := rowcall.epoch_ms(now());
begin
  for h in select * from rowcall.handler order by id loop
    perform rowcall.lock(h.id);
    update rowcall.timer t
    set due_ms = due_ms - coalesce(ms, (select greatest(max(due_ms) - now_ms + 1, 0) from rowcall.timer where handler_id = h.id)),
      time_ms = case when t.detail ? 'first' then t.time_ms - coalesce(ms, 0) else t.time_ms end
    where handler_id = h.id and due_ms is not null;

    update rowcall.job set run_at = greatest(run_at - ms * interval '1 ms', now())
    where handler_id = h.id and run_at > now() and run_at < 'infinity' and event_ids <> '{}';
    perform rowcall.reschedule(array[j.queue_id], j.run_at) from rowcall.job j, rowcall.in_queue(j.queue_id) q
    where j.handler_id = h.id and q.run_at > j.run_at;
    perform rowcall.set_alarm(h.id);
  end loop;
end $$;
