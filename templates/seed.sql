-- `rowcall dev` runs this on its embedded database once the handlers are installed, and whenever you save it.
insert into users (email) values ('hello@example.com');
