-- Adds a task for each of a source's passes that is due and has none, so that each runs once however many
-- workers ask. Returns the milliseconds until another is due, or null.
--
-- Given a pass that has just run for a while, it looks only at that one if it is unfinished, and at the scans
-- that it may have made way for. So a chain of tasks comes to an end however often passes fall due.
create or replace function rowcall.queue_passes(source_name text, only_kind text, only_subject text) returns float8
language plpgsql as $$
declare
  due record;
begin
  for due in
    select p.kind, p.subject, p.key from rowcall.pass p
    where p.source = source_name and p.active and p.due_at <= now()
      and (only_kind is null or p.failures = 0 and (
        ((p.kind, p.subject) = (only_kind, only_subject) and p.began_at is not null)
        or (p.kind = 'scan' and (p.runs = 0 or only_kind = 'feed'))
      ))
      -- A task that has been waiting for an hour may have been discarded. A second one does no harm.
      and (p.queued_at is null or p.queued_at < now() - interval '1 hour')
      and (p.after_scan is null or exists (
        select from rowcall.pass parent
        where (parent.source, parent.kind, parent.subject) = (p.source, 'scan', p.after_scan) and parent.runs > 0
      ))
    order by p.kind = 'scan', p.due_at, p.subject for no key update skip locked
  loop
    update rowcall.pass p set queued_at = now() where (p.source, p.kind, p.subject) = (source_name, due.kind, due.subject);
    perform rowcall.add_source_task(source_name, due.key, json_build_object('kind', due.kind, 'subject', due.subject)::text);
  end loop;
  return (
    select date_part('epoch', min(p.due_at) - now()) * 1000 from rowcall.pass p
    where p.source = source_name and p.active and p.due_at > now() and p.due_at < 'infinity'
  );
end $$;
