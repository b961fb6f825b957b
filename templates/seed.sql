-- `rowcall dev` runs this once on its embedded database, after the handlers are installed, and again whenever you save it.
insert into users (email) values ('hello@example.com');
