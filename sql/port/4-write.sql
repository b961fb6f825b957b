-- What a rewritten statement calls. It has the port write the statement's rows, and gives them as the table then has
-- them, with only the `returned` columns. It runs with the client's role and search_path, which its triggers may need.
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
  elsif current_setting('session_replication_role') = 'replica' then
    raise feature_not_supported using hint = 'Run: reset session_replication_role',
      message = format('A write to %s needs triggers, and this session has turned them off. Nothing was sent.', plan->>'table');
  elsif plan ? 'constraint' and not exists (select from pg_constraint where conrelid = synced and conname = plan->>'constraint') then
    raise undefined_object using message = format('constraint "%s" for table %s does not exist', plan->>'constraint', plan->>'table');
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
  if exists (select from unnest(returned || case when own <> '{}' then '{id,account_id}'::text[] end) name where not has_column_privilege(synced, name, 'select'))
    or exists (select from unnest(own) name where not (has_column_privilege(synced, name, op) and has_column_privilege(synced, name, 'update')))
  then
    raise insufficient_privilege using message = format('permission denied for table %s', plan->>'table'),
      hint = 'RETURNING needs select on its columns, id and account_id. A column of your own is set by an update, which needs those two as well.';
  end if;
  if own <> '{}' then perform rowcall_sql.try_own(synced, staged); end if;
  if op <> 'delete' then staged := rowcall_sql.without_conflicts(synced, staged, plan->'conflict'); end if;

  insert into rowcall_sql.send (synced, op, rows)
  values (synced, op, to_jsonb(array(select s - 'own' || jsonb_build_object('merged', plan->'merged') from unnest(staged) s)))
  returning reply into keys;

  for one in select k->>'id' as id, k->>'account' as account, staged[at]->'own' as own
    from jsonb_array_elements(keys) with ordinality e(k, at) where k <> 'null' order by at
  loop
    perform rowcall_sql.set_own(synced, one.id, one.account, one.own);
    if returned = '{}' then return next shape; end if;
  end loop;
  if returned = '{}' then return; end if;
  return query execute format(
    'select %s from rows from (jsonb_to_recordset($2) as (id text, account text)) with ordinality k
     join %s t on t.id = k.id and t.account_id is not distinct from k.account order by k.ordinality',
    (select string_agg(format(case when name = any (returned) then 't.%I' else '($1).%I' end, name), ', ' order by place) from rowcall_sql.columns(synced)),
    synced) using shape, jsonb_path_query_array(keys, '$[*] ? (@ != null)');
end $$;
