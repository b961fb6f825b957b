-- Has a braked handler's next probes be these events, which someone has asked for.
create or replace function rowcall.probe_next(handler int, event_ids bigint[]) returns void
language sql as $$
  select rowcall.put_first(h.id, h.fingerprint, 'named', 100, event_ids[:100], 100, -3)
  from rowcall.handler h where h.id = handler and h.braked and event_ids <> '{}'
$$;
