-- Moves handlers' cursors past their pages from rowcall.read and, in the same transaction, turns the pages' events
-- into jobs. `pages` lists {fingerprint, from, to, sizes, events, packing}, and the arrays list the events page by page
-- and job by job: the first sizes[1] are one job, and so on. Any of a page left over go to rowcall.hold, and so does each
-- event whose key is busy.
--
-- Returns for each page the busy keys and each job's id, which is null if all its keys were busy, or else null if
-- its cursor could not be moved.
create or replace function rowcall.dispatch(pages json, event_ids bigint[], keys bigint[]) returns json
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
set lock_timeout = '1s'
as $$
declare
  page record;
  handler int;
  page_events bigint[];
  page_keys bigint[];
  busy bigint[];
  made bigint[];
  all_made bigint[] := '{}';
  answers json[] := '{}';
  job_id bigint;
  job_events bigint[];
  job_keys bigint[];
  size int;
  first int;
  taken int := 0;
begin
  -- One that is locked must not hold up the others, which then each try alone.
  if json_array_length(pages) > 1 then set local lock_timeout = '50ms'; end if;

  for page in
    select * from json_to_recordset(pages) p(fingerprint text, "from" rowcall.cursor, "to" rowcall.cursor, sizes int[], events int, packing json)
  loop
    page_events := event_ids[taken + 1 : taken + page.events];
    page_keys := keys[taken + 1 : taken + page.events];
    taken := taken + page.events;
    if not rowcall.move_cursor(page.fingerprint, page."from", page."to") then
      answers := array_append(answers, null);
      continue;
    end if;

    handler := (page."to").handler_id;
    busy := rowcall.busy_keys(handler, page_keys);
    made := '{}';
    first := 1;
    foreach size in array page.sizes loop
      job_events := page_events[first : first + size - 1];
      job_keys := page_keys[first : first + size - 1];
      first := first + size;
      if busy <> '{}' then
        select array_agg(e.id order by e.n), array_agg(e.key order by e.n) into job_events, job_keys
        from unnest(job_events, job_keys) with ordinality e(id, key, n)
        where e.key is null or e.key not in (select unnest(busy));
      end if;
      insert into rowcall.job (handler_id, event_ids, keys, attempts)
      select handler, job_events, job_keys, '{}' where job_events is not null
      returning id into job_id;
      made := made || job_id;
    end loop;

    if busy <> '{}' or first <= page.events then
      perform rowcall.hold(handler, array_agg(e.id order by e.n), array_agg(e.key order by e.n), page.packing)
      from unnest(page_events, page_keys) with ordinality e(id, key, n)
      where e.n >= first or e.key in (select unnest(busy));
    end if;
    all_made := all_made || array_remove(made, null);
    answers := answers || json_build_object('busy', busy, 'jobs', made::text[]);
  end loop;

  -- These go first, since the worker that asks for them next has their events in memory.
  perform rowcall.enqueue(all_made, 0);
  return to_json(answers);
end $$;
