-- The only way to the provider is an insert into this view. Its first trigger runs as the client's role and checks
-- that role's rights on the table. Its second runs as Rowcall's, and talks to the port.

create or replace function rowcall_sql.authorize() returns trigger
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  is_granted boolean := case
    when new.op = 'delete' then has_table_privilege(new.synced, 'delete')
    when new.op in ('insert', 'update') then has_any_column_privilege(new.synced, new.op) and not exists (
      select from jsonb_array_elements(new.rows) r, jsonb_object_keys(r->'values') name
      where has_column_privilege(new.synced, name, new.op) is not true)
    end and has_schema_privilege((select relnamespace from pg_class where oid = new.synced), 'usage');
begin
  if is_granted is not true then
    raise insufficient_privilege using message = format('permission denied for table %s', new.synced);
  elsif row_security_active(new.synced) then
    raise insufficient_privilege using hint = 'Write as a role that its policies do not apply to.',
      message = format('%s has row-level security, whose policies cannot be checked for a write to a provider. Nothing was sent.', new.synced);
  elsif current_setting('transaction_isolation') not in ('read committed', 'read uncommitted') then
    raise feature_not_supported using hint = 'Use: begin isolation level read committed',
      message = format('A write to %s needs the isolation level read committed, and this transaction is %s. Nothing was sent.',
        new.synced, current_setting('transaction_isolation'));
  elsif lower(current_setting('rowcall.direct_writes', true)) in ('on', 'true') then
    raise feature_not_supported using hint = 'To change only the table, connect straight to Postgres. To write to the provider, reset that setting.',
      message = format('rowcall.direct_writes is on, but this write to %s would go to its provider. Nothing was sent.', new.synced);
  elsif current_setting('rowcall.sql_port', true) is distinct from 'on' then
    raise feature_not_supported using message = 'This connection is not known to come through Rowcall''s SQL port. Nothing was sent.',
      hint = 'Connect to that port. If a pooler is between the port and Postgres, set the worker''s listenUrl to the direct URL.';
  end if;
  return new;
end $$;

-- An object with its numbers as strings, since JavaScript would round some.
create or replace function rowcall_sql.exact(given jsonb) returns jsonb
language sql immutable set search_path = pg_catalog, pg_temp as $$
  select coalesce(jsonb_object_agg(key, case jsonb_typeof(value) when 'number' then to_jsonb(trim_scale(value::numeric)::text) else value end), '{}')
  from jsonb_each(given)
$$;

-- How this transaction's locks keep a source from storing rows of a table, if they do. It must not then wait for one
-- to do so, and Postgres could not see that deadlock. Those who want the whole table may give up, so they get a second.
create or replace function rowcall_sql.hold_up(synced regclass) returns text
language sql set search_path = pg_catalog, pg_temp as $$
  with locks as materialized (select * from pg_locks)
  select min(format(case
    when locktype = 'relation' and mode ~ '^(Share|ShareRowExclusive|Exclusive|AccessExclusive)Lock$' then case
      when pid = pg_backend_pid() then 'This transaction has locked %s, which keeps it from being synced. Commit before this write.'
      when waitstart < clock_timestamp() - interval '1 second' and pg_backend_pid() = any (pg_blocking_pids(pid))
        then 'Another session is waiting to lock %s, as a migration does, and this statement cannot finish behind it.' end
    when exists (select from locks c where c.pid = l.pid and c.relation = 'rowcall.collection'::regclass) then case
      when pg_backend_pid() = any (pg_blocking_pids(pid))
        then 'This transaction has locked rows of %s, which keeps it from being synced. Commit before this write.' end
    end, synced))
  from locks l where relation = synced and database = (select oid from pg_database where datname = current_database())
$$;

-- Tells the port of a write by a notice, which it keeps from the client, and waits for its reply.
--
-- Any role can raise a notice, so the port believes none. It commits a row with the notice's hash, and goes on only
-- if that row is then locked, which no one but Rowcall's role can do. So there is no secret for a backup to give away.
create or replace function rowcall_sql.send() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  text_of_write bytea;
  hash text;
  began timestamptz := clock_timestamp();
  next_look timestamptz := began;
  hold_up text;
  is_vouched boolean := false;
begin
  if tg_relid <> 'rowcall_sql.send'::regclass then raise insufficient_privilege; end if;
  new.reply := case when new.rows = '[]' then new.rows end;
  if new.reply is not null then return new; end if;

  select convert_to(jsonb_build_object('nonce', gen_random_uuid(), 'table', nspname || '.' || relname, 'op', new.op, 'rows', array(
      select r || jsonb_build_object('values', rowcall_sql.exact(r->'values')) from jsonb_array_elements(new.rows) r))::text, 'UTF8')
  into text_of_write from pg_class c join pg_namespace n on n.oid = relnamespace where c.oid = new.synced;
  if length(text_of_write) > 8 * 1024 * 1024 then
    raise program_limit_exceeded using message = 'A statement may send at most 8 MB to a provider. Nothing was sent.';
  end if;
  hash := encode(sha256(text_of_write), 'hex');
  raise info using errcode = 'RCASK', message = encode(text_of_write, 'base64');

  loop
    if clock_timestamp() >= next_look then
      hold_up := rowcall_sql.hold_up(new.synced);
      if hold_up is not null then raise lock_not_available using message = hold_up; end if;
      -- If the port has gone, sending this ends the session.
      if next_look > began then raise info using errcode = 'RCNOP', message = 'Waiting for the provider.'; end if;
      next_look := clock_timestamp() + interval '1 second';
    end if;

    if is_vouched then
      new.reply := (select r.reply from rowcall_sql.request r where r.digest = hash);
      -- The port puts its own error in place of this one.
      if new.reply = 'false' then raise using errcode = 'RCERR', message = format('A write to %s through the SQL port failed.', new.synced); end if;
      if new.reply is not null then return new; end if;
    else
      perform from rowcall_sql.request r where r.digest = hash for key share;
      is_vouched := found;
      if is_vouched then
        raise info using errcode = 'RCSGN', message = hash;
      elsif clock_timestamp() > began + interval '30 seconds' then
        raise system_error using message = 'The SQL port did not take up this write. Nothing was sent.', hint = 'See the worker''s log.';
      end if;
    end if;
    perform pg_sleep(least(0.001 + extract(epoch from clock_timestamp() - began) / 20, 0.05));
  end loop;
end $$;

do $$ begin
  if to_regclass('rowcall_sql.send') is null then
    create view rowcall_sql.send as select null::regclass as synced, null::text as op, null::jsonb as rows, null::jsonb as reply;
    -- They fire in the order of their names.
    create trigger "1 authorize" instead of insert on rowcall_sql.send for each row execute function rowcall_sql.authorize();
    create trigger "2 send" instead of insert on rowcall_sql.send for each row execute function rowcall_sql.send();
  end if;
end $$;
