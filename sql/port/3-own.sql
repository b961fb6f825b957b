-- The user's own columns and indexes, of which a provider knows nothing. These run as the client's role.

-- SQL for a row of a table, from the JSON in $1. Over a null row, a domain would refuse each column that is left out.
create or replace function rowcall_sql.row_from_json(synced regclass) returns text
language sql stable as $$ select format('jsonb_populate_record(row((null::%s).*)::%1$s, $1)', synced) $$;

create or replace function rowcall_sql.set_own(synced regclass, id text, account text, own jsonb) returns void
language plpgsql as $$
begin
  if own = '{}' then return; end if;
  execute format('update %s t set (%s) = (select %2$s from %s) where t.id = $2 and t.account_id is not distinct from $3',
    synced, (select string_agg(quote_ident(name), ', ') from jsonb_object_keys(own) name), rowcall_sql.row_from_json(synced))
  using own, id, account;
end $$;

-- Sets them and undoes that, so that what the table refuses comes to light before the provider has the rest.
-- A new row is not there yet, and only its values' types are tried.
create or replace function rowcall_sql.try_own(synced regclass, staged jsonb[]) returns void
language plpgsql as $$
declare
  one jsonb;
begin
  foreach one in array staged loop
    execute 'select ' || rowcall_sql.row_from_json(synced) using one->'own';
    perform rowcall_sql.set_own(synced, one->>'id', one->>'account', one->'own');
  end loop;
  raise sqlstate 'RCTRY';
exception when sqlstate 'RCTRY' then
end $$;

-- The rows that repeat no key: of a unique index, or of the columns in `asked`. One that does is an error, unless
-- `asked` is not null, as it is for ON CONFLICT DO NOTHING. An index is passed over if the role may not read its
-- columns, or if one of them would be filled by a default or generated.
create or replace function rowcall_sql.without_conflicts(synced regclass, staged jsonb[], asked jsonb) returns jsonb[]
language plpgsql as $$
declare
  one jsonb;
  given jsonb;
  k record;
  terms text;
  mark text;
  marks text[];
  seen text[] := '{}';
  is_taken boolean;
  kept jsonb[] := '{}';
begin
  <<each_row>> foreach one in array staged loop
    given := '{"deleted": false}' || (one->'values') || (one->'own');
    marks := '{}';
    for k in
      select indexrelid::regclass::text as name,
        array(select pg_get_indexdef(indexrelid, n, false) from generate_series(1, indnkeyatts) n) as terms,
        coalesce(pg_get_expr(indpred, indrelid), case when indisprimary then 'not deleted' else 'true' end) as condition
      from pg_index where indrelid = synced and indisunique and (given ? 'id' and not one ? 'id' or not indisprimary)
      union all select null, array(select quote_ident(jsonb_array_elements_text(asked))), 'not deleted' where asked <> '[]'
    loop
      -- A source fills in the account.
      terms := array_to_string(array(select term from unnest(k.terms) term
        where one ? 'id' or given ? 'account_id' or btrim(term, '"') <> 'account_id'), ', ');
      continue when terms = '';
      begin
        execute format('with "rowcall key" as (select %s from %s candidate where %s and (%1$s) is not null)
            select row(k.*)::text, exists (
              select from %4$s where %3$s and (%1$s) = (table "rowcall key") and (id, account_id) is distinct from ($2, $3))
            from "rowcall key" k',
          terms, case when one ? 'id' then format('(select (jsonb_populate_record(t.*, $1)).* from %s t where t.id = $2 and t.account_id is not distinct from $3)', synced)
            else rowcall_sql.row_from_json(synced) end, k.condition, synced)
        into mark, is_taken using given, one->>'id', one->>'account';
      exception when insufficient_privilege then
        if k.name is null then raise; end if;
        continue;
      end;
      if is_taken or concat(k.name, ' ') || mark = any (seen) then
        continue each_row when asked is not null;
        raise unique_violation using message = format('duplicate key value violates unique constraint %s. Nothing was sent.', k.name),
          detail = format('Key (%s)=%s already exists.', terms, mark);
      end if;
      marks := marks || (concat(k.name, ' ') || mark);
    end loop;
    seen := seen || marks;
    kept := kept || one;
  end loop;
  return kept;
end $$;
