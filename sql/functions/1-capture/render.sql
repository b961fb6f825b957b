-- The careful way to turn a row into text, for a table with omitted columns and for a large row.
-- `privacy` is null or {"omit": [...], "known": [...]}. A column that was not known at install may be an
-- omitted one under a new name, so it is kept only if it comes after all of those, or is in the primary key,
-- as no omitted one is. A virtual column may show one too.
-- A row over the size limit gives a null row_text, never an error.
create or replace function rowcall.render(source anyelement, privacy jsonb, inout shape text, out row_text text)
language plpgsql as $$
declare
  fields text;
begin
  if privacy is not null then
    with columns as (select c, c->>0 as name, n from jsonb_array_elements(shape::jsonb) with ordinality s(c, n))
    select coalesce(jsonb_agg(jsonb_build_array(name, c->1, coalesce(c->2, '0'), coalesce(c->3, to_jsonb(n))) order by n), '[]'),
      string_agg(case when c->>1 = '0' then 'null' else format('($1).%I', name) end, ',' order by n)
    into shape, fields
    from columns
    where not privacy->'omit' ? name
      and (privacy->'known' ? name or c->>2 <> '0' or privacy->'omit' <@ (select jsonb_agg(name) from columns earlier where earlier.n < columns.n));
  end if;

  begin
    if privacy is null then
      row_text := textin(record_out(source));
    else
      execute format('select textin(record_out(row(%s)))', fields) into row_text using source;
    end if;
  exception when program_limit_exceeded or out_of_memory or internal_error then
    row_text := null;
  end;
  if octet_length(row_text) > 100 * 1024 * 1024 then row_text := null; end if;
end $$;
