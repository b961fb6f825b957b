-- `rowcall dev` runs this on its embedded database whenever it has changed, and adds new columns to their tables.
-- `rowcall dev --reset` deletes that database's data and starts afresh.
create table if not exists users (
  id bigint generated always as identity primary key,
  email text not null,
  created_at timestamptz not null default now()
);
