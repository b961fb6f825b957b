-- Retries or discards dead letters, of those ids or that handler's rows where given, and returns their ids. A
-- retried event gets its attempts afresh. It joins the back of its key's line unless it was holding the key.
create or replace function rowcall.resolve_dead_letters(ids bigint[], handlers int[], retry boolean) returns setof bigint
language plpgsql set jit = off as $$
declare
  h int;
  batch rowcall.dead_letter[];
begin
  for h in
    select distinct handler_id from rowcall.dead_letter
    where (ids is null or id = any (ids)) and (handlers is null or handler_id = any (handlers)) order by 1
  loop
    perform rowcall.lock(h);
    loop
      with taken as (
        delete from rowcall.dead_letter d where id in (
          select id from rowcall.dead_letter where handler_id = h and (ids is null or id = any (ids)) order by id limit 10000
        ) returning d
      )
      select array_agg(d) into batch from taken;
      exit when batch is null;

      if retry then
        insert into rowcall.held (position, event_id, key, handler_id)
        select -nextval('rowcall.held_position') * 65536, d.event_id, d.key, h from unnest(batch) d where d.holds_key;
      else
        perform rowcall.forget_steps(h, array(select d.event_id from unnest(batch) d));
        insert into rowcall.receipt (handler_id, outcome, events, span, event_ids)
        select h, 'd', count(*), int8range(min(d.event_id), max(d.event_id), '[]'), array_agg(d.event_id) from unnest(batch) d;
      end if;
      perform rowcall.free_keys(h, array(select d.key from unnest(batch) d where d.holds_key), null);
      perform rowcall.hold(h, array_agg(d.event_id order by d.id), array_agg(d.key order by d.id))
      from unnest(batch) d where retry and not d.holds_key;
      if retry then perform rowcall.probe_next(h, array(select d.event_id from unnest(batch) d)); end if;
      return query select d.id from unnest(batch) d;
    end loop;
  end loop;
end $$;
