-- Each write adds 1 to a row's version, so the table alone says which events there must have been:
-- versions 1 to `version` of every row.
create table counter (id int primary key, version int not null, padding text);

-- What the handlers did, in the order that they did it.
create table effect (n bigint generated always as identity, handler text, id int, version int);
