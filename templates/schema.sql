-- `rowcall dev` runs this on its embedded database at each start, and whenever you save it.
create table if not exists users (
  id bigint generated always as identity primary key,
  email text not null,
  created_at timestamptz not null default now()
);
