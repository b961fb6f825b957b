-- A table that was there before Stripe was. The price is in cents.
create table if not exists products (
  id bigserial primary key,
  stripe_id text unique,
  product_name text not null,
  price int
);
