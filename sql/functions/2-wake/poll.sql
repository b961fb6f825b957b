-- One look for work: the handlers with something to dispatch, those with jobs that no one has claimed,
-- and a number that changes whenever anything is captured.
create or replace function rowcall.poll(handlers int[]) returns json
language plpgsql set jit = off as $$
begin
  return json_build_object(
    'due', rowcall.due(handlers),
    'unclaimed', array(select handler from rowcall.claims() where pool is null and not lost and handler = any (handlers)),
    'tip', (select last_value::text from rowcall.event_id)
  );
end $$;
