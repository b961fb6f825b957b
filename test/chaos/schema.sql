-- Each change adds 1 to a row's version, so the table alone says which events there must have been:
-- versions 1 to `version` of every row.
create table counter (
  id int primary key, version int not null, lane int, amount int, label text, at timestamptz, ratio float8, extra int
);

-- Writers name only the first two columns, so a migration of the others never fails them. This fills in the
-- rest, under either name that a column may have, with values that a session's settings could garble.
create function fill() returns trigger language plpgsql as $$
begin
  return jsonb_populate_record(new, jsonb_build_object(
    'lane', new.id / 2, 'lane_renamed', new.id / 2,
    'amount', new.id + new.version, 'amount_renamed', new.id + new.version,
    'label', case when new.version % 5 > 0 then 'Iñigo, "(\' || new.version end,
    'at', timestamptz '2026-01-02 03:04:05.678+00' + new.version * interval '25 hours',
    'ratio', new.version / 7::float8,
    'extra', -new.version
  ));
end $$;
create trigger fill before insert or update on counter for each row execute function fill();

-- For user triggers: changes the row that is this far from their own.
create function bump_neighbour() returns trigger language plpgsql as $$
begin
  update public.counter set version = version + 1 where id = new.id + tg_argv[0]::int;
  return new;
end $$;

-- Only the handler that deploys change watches this table, so its options alone decide what is captured.
create table gauge (id int primary key, version int not null, a int, b int, x int, y int, z int);

-- The kinds of change to `gauge` that the handler is sure to want now: 'insert', or the column that is updated.
create table in_force (kinds text[] not null);
insert into in_force values ('{insert}');

-- The changes to `gauge` that were committed while their kind was in force.
create table owed (id int, version int);

-- What the handlers did, in the order that they did it. `image` is the event's row, as JSON.
create table effect (n bigint generated always as identity, handler text, id int, version int, image text);

-- The migrations that have run.
create table migration (id uuid primary key);

-- Each row asks for a call at `due`. A deleted row's id is not used again.
create table reminder (id int primary key generated always as identity, version int not null, due timestamptz(3));

-- Every change to it, with a time by which that had been committed. A delete has no `due`.
create table reminder_change (id int, version int, due timestamptz, committed_by timestamptz);
create index on reminder_change (id) where committed_by is null;

create table reminded (
  n bigint generated always as identity, id int, version int, due timestamptz, at timestamptz default clock_timestamp()
);
