create table users (
  id int primary key generated always as identity,
  email text not null,
  signed_up_at timestamptz not null default now(),
  activated_at timestamptz
);
