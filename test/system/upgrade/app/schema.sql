-- Each update adds one to `version`, so a row tells which changes its handlers are owed.
create table accounts (id int primary key, version int not null default 1);
create table steps (like accounts including all);
create table books (like accounts including all);
create table payments (like accounts including all);
create table notes (like accounts including all);
create table users (like accounts including all);
insert into books (id) select generate_series(1, 100);

create table products (id serial primary key, stripe_id text unique, name text not null, cents int);

-- What a handler does on meeting a row's first version: 'hang', 'fail' or 'die'.
create table obstacles (tab text, id int, action text not null, primary key (tab, id));

create table calls (n serial, handler text, tab text, id int, version int, event_id text, attempt int, pid int);
create table effects (n serial, handler text, id int, version int);
create table greetings (attempt int, customer text, message text);
create table customer_changes (n serial, op text, email text);
