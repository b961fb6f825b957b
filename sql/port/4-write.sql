-- What a rewritten statement calls. These run as the client's role, and with its search_path, which its triggers may need.

-- Whether that role may read these columns.
create or replace function rowcall_sql.may_read(synced regclass, names text[]) returns boolean
language sql stable as $$ select coalesce(bool_and(has_column_privilege(synced, name, 'select')), true) from unnest(names) name $$;

-- The rows of an insert that repeat no unique key, of the table or of `asked`. One that does is an error, unless
-- `asked` is not null, as it is for ON CONFLICT DO NOTHING. A provider knows nothing of the user's own indexes.
create or replace function rowcall_sql.without_conflicts(synced regclass, staged jsonb[], asked jsonb) returns jsonb[]
language plpgsql as $$
declare
  one jsonb;
  given jsonb;
  k record;
  names text[];
  mark jsonb;
  marks jsonb[];
  seen jsonb[] := '{}';
  is_taken boolean;
  kept jsonb[] := '{}';
begin
  <<each_row>> foreach one in array staged loop
    given := (one->'values') || (one->'own');
    marks := '{}';
    for k in
      select indexrelid::regclass::text as name, indisprimary as spares_deleted,
        array(select attname::text from pg_attribute where attrelid = indrelid and attnum = any (indkey[0:indnkeyatts - 1])) as names
      from pg_index where indrelid = synced and indisunique and indpred is null and indexprs is null
      union all select null, true, array(select jsonb_array_elements_text(asked)) where asked <> '[]'
    loop
      -- A source fills in the account.
      names := case when given ? 'account_id' then k.names else array_remove(k.names, 'account_id') end;
      continue when names = '{}' or not given ?& names or k.name is not null and not rowcall_sql.may_read(synced, names || '{deleted}'::text[]);
      mark := (select jsonb_object_agg(name, given->name) from unnest(names) name);
      execute format('select exists (select from %s t, jsonb_populate_record(null::%1$s, $1) r where %s and not (t.deleted and $2))',
        synced, (select string_agg(format('t.%I = r.%1$I', name), ' and ') from unnest(names) name))
      into is_taken using mark, k.spares_deleted;
      if is_taken or mark = any (seen) then
        continue each_row when asked is not null;
        raise unique_violation using message = format('duplicate key value violates unique constraint %s. Nothing was sent.', k.name),
          detail = format('Key %s already exists.', mark);
      end if;
      marks := marks || mark;
    end loop;
    seen := seen || marks;
    kept := kept || one;
  end loop;
  return kept;
end $$;

-- Has the port write a statement's rows, and gives them as the table then has them, with only the `returned` columns.
--
-- `shape` is a null of the table's type, and `named` what the statement's name for the table means by now. Each of
-- `staged` has an `id` and an `account` unless it is new, the provider's columns in `values`, the user's in `own`,
-- and in `was` the values that the new ones were computed from. `plan` is a Plan, as in rewrite/statement.ts.
create or replace function rowcall_sql.write(shape anyelement, named regclass, plan jsonb, staged jsonb[]) returns setof anyelement
language plpgsql as $$
declare
  synced regclass := (select typrelid from pg_type where oid = pg_typeof(shape));
  op text := plan->>'op';
  returned text[] := array(select jsonb_array_elements_text(plan->'returned'));
  is_cut boolean := cardinality(staged) >= (plan->'limit')::int;
  own text[];
  keys jsonb;
  one record;
begin
  if named is distinct from synced then
    raise feature_not_supported using message = format('This statement was made for %s, and its name for that now means another table. Nothing was sent.', plan->>'table'),
      hint = 'Name the table with its schema.';
  end if;

  if op = 'insert' then
    -- An ORM names every column, and a null leaves one to the provider or to its default.
    staged := array(select (
        select jsonb_object_agg(part, coalesce((select jsonb_object_agg(key, value) from jsonb_each(s->part) where value <> 'null'), '{}'))
        from unnest('{values,own}'::text[]) part
      ) from unnest(staged) s);
  else
    -- A join may give a row twice.
    staged := array(select s from (
        select distinct on (s->'id', s->'account') s, at from unnest(staged) with ordinality u(s, at) order by s->'id', s->'account', at
      ) firsts order by at);
  end if;
  if is_cut or cardinality(staged) > (plan->'most')::int then
    raise program_limit_exceeded using hint = 'Write them in several statements.',
      message = format('A statement may write at most %s rows of %s, and this one has more. Nothing was sent.', plan->'most', plan->>'table');
  end if;

  own := array(select distinct jsonb_object_keys(s->'own') from unnest(staged) s);
  if not rowcall_sql.may_read(synced, returned || case when own <> '{}' then '{id,account_id}'::text[] end)
    or exists (select from unnest(own) name where not (has_column_privilege(synced, name, op) and has_column_privilege(synced, name, 'update')))
  then
    raise insufficient_privilege using message = format('permission denied for table %s', plan->>'table'),
      hint = 'RETURNING needs select on its columns, id and account_id. A column of your own is set by an update, which needs those two as well.';
  end if;
  -- A value that its column's type refuses must come to light before the provider has the rest.
  if own <> '{}' then perform jsonb_populate_record(shape, s->'own') from unnest(staged) s; end if;
  if op = 'insert' then staged := rowcall_sql.without_conflicts(synced, staged, plan->'conflict'); end if;

  insert into rowcall_sql.send (synced, op, rows)
  values (synced, op, to_jsonb(array(select s - 'own' || jsonb_build_object('merged', plan->'merged') from unnest(staged) s)))
  returning reply into keys;

  for one in select k->>'id' as id, k->>'account' as account, staged[at]->'own' as own
    from jsonb_array_elements(keys) with ordinality e(k, at) where k <> 'null' order by at
  loop
    if one.own <> '{}' then
      execute format('update %s t set (%s) = (select %2$s from jsonb_populate_record($1, $2)) where t.id = $3 and t.account_id = $4',
        synced, (select string_agg(quote_ident(name), ', ') from jsonb_object_keys(one.own) name))
      using shape, one.own, one.id, one.account;
    end if;
    if returned = '{}' then return next shape; end if;
  end loop;
  if returned = '{}' then return; end if;
  return query execute format(
    'select %s from rows from (jsonb_to_recordset($2) as (id text, account text)) with ordinality k
     join %s t on t.id = k.id and t.account_id is not distinct from k.account order by k.ordinality',
    (select string_agg(format(case when name = any (returned) then 't.%I' else '($1).%I' end, name), ', ' order by place) from rowcall_sql.columns(synced)),
    synced) using shape, jsonb_path_query_array(keys, '$[*] ? (@ != null)');
end $$;
