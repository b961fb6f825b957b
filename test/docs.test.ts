import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { database, until } from "./support/database.ts";
import { filesIn, launch, project, ROOT, typeCheck, withPackages } from "./support/project.ts";
import { stripeAccount } from "./support/sources.ts";

const PAGES = [
  "README.md",
  ...readdirSync(join(ROOT, "docs"))
    .filter((file) => file.endsWith(".md"))
    .map((file) => `docs/${file}`),
  ...readdirSync(join(ROOT, "examples")).map((example) => `examples/${example}/README.md`),
];
const read = (path) => readFileSync(join(ROOT, path), "utf8");
const SHOP = `create table customers (id int primary key, shipped int not null default 0);
  create table orders (id int primary key, customer_id int, status text); create table receipts (order_id int check (order_id > 0))`;
const only = (files, pattern) =>
  Object.fromEntries(Object.entries(files).filter(([path]) => pattern.test(path)));

test("the README's handler runs in the program from Getting started", async () => {
  const db = await database(read("templates/schema.sql"));
  const files = { ...filesIn("README.md"), ...filesIn("docs/getting-started.md") };
  // As `npm init -y` leaves it.
  const app = withPackages(
    project({ ...files, "package.json": '{ "type": "commonjs" }', ".env": `DATABASE_URL=${db.url}` }),
  );
  const command = /npx tsx (.*)/.exec(read("docs/getting-started.md"))[1].split(" ");
  const worker = launch(join(ROOT, "node_modules/.bin/tsx"), command, { cwd: app.dir });
  await worker.says(/Watching/);
  await db.sql("insert into users (email) values ('ada@example.com')");
  await worker.says(/welcome, ada@example.com/);
  expect(await worker.stop()).toMatchObject({ code: 0 });
});

test("the docs' TypeScript compiles", async () => {
  // That page's samples need other frameworks. test/system compiles them in projects that have those.
  const files = PAGES.filter((page) => page !== "docs/your-application.md").flatMap((page) =>
    Object.entries(only(filesIn(page), /\.ts$/)).map(([path, code]) => [`${page}/${path}`, code]),
  );
  expect(files.length).toBeGreaterThan(12);
  const app = withPackages(
    project({ ...Object.fromEntries(files), "tsconfig.json": read("templates/tsconfig.json") }),
  );
  expect(await typeCheck(app)).toMatchObject({ code: 0, output: "" });
});

test("every link in the docs leads somewhere", () => {
  const slug = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .trim()
      .replaceAll(" ", "-");
  const broken = PAGES.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].flatMap(([link, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      const leads =
        existsSync(join(ROOT, target)) &&
        (!anchor ||
          read(target)
            .match(/^#+ .*/gm)
            .map(slug)
            .includes(anchor));
      return leads ? [] : `${page} ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});

test("the handlers page's examples work, and Drizzle and Kysely write inside the handler's transaction", async () => {
  const db = await database(`${SHOP}; alter table receipts add tx xid8 default pg_current_xact_id();
    create table commits (tx xid8); insert into customers values (1)`);
  const requests = [];
  const server = createServer(({ method }, response) => response.end(String(requests.push(method)))).listen(
    0,
    "127.0.0.1",
  );
  await once(server, "listening");
  onTestFinished(() => server.close());
  const url = `http://127.0.0.1:${server.address().port}`;
  const env = {
    DATABASE_URL: db.url,
    WAREHOUSE_URL: url,
    CARRIER_URL: url,
    WEBHOOK_URL: url,
    WEBHOOK_SECRET: `whsec_${"A".repeat(32)}`,
  };
  await withPackages(
    project({ ...filesIn("docs/handlers.md"), ...filesIn("docs/failures.md") }, env),
  ).worker();
  // Notes the transaction that completes each event.
  await db.sql(`create function note() returns trigger language plpgsql as 'begin insert into public.commits values (pg_current_xact_id()); return null; end';
    create trigger note after update of done on rowcall.job for each row execute function note()`);
  await db.sql("insert into orders values (7, 1); update orders set status = 'shipped'");
  await until(() => db.value("select sum(pending) = 0 from rowcall.status"));
  expect(await db.column("select order_id from receipts join commits using (tx)")).toEqual([7, 7]);
  expect([await db.value("select shipped from customers"), requests.sort()]).toEqual([
    1,
    ["POST", "POST", "POST", "POST", "PUT"],
  ]);
});

test("the testing page's test passes under node:test", async () => {
  const app = withPackages(
    project({
      ...only(filesIn("docs/handlers.md"), /shipped/),
      ...filesIn("docs/testing.md"),
      "schema.sql": SHOP,
    }),
  );
  const { code, stdout } = await launch(
    process.execPath,
    ["--test", "--test-reporter=tap", "welcome.test.mjs"],
    { cwd: app.dir },
  ).exited;
  expect([code, stdout]).toEqual([0, expect.stringContaining("# pass 1")]);
});

test("the write-back page's mutation and its mapping for separate tables work", async () => {
  const files = filesIn("docs/write-back.md");
  const db = await database(
    `${files["schema.sql"]}; create table users (id serial primary key, email text, stripe_id text)`,
  );
  const { api } = await stripeAccount();
  const source = files["stripe.ts"].replace(
    '?? "") }',
    `, ${JSON.stringify(api.clientOptions)}), pollMs: 100, requestsPerSecond: 1000 }`,
  );
  expect(source).toContain("127.0.0.1");
  const config = `import { stripe } from "./stripe.ts"; export default { sources: [stripe] };`;
  const env = { DATABASE_URL: db.url, STRIPE_SECRET_KEY: api.secretKey };
  await withPackages(project({ ...files, "stripe.ts": source, "rowcall.config.ts": config }, env)).worker();

  const inTables = () =>
    db.column(
      "select concat_ws(' ', name, cents, currency, p.stripe_id) from products join prices p on products.id = product_id order by 1",
    );
  const inStripe = () =>
    api
      .all("price")
      .filter(({ active }) => active)
      .map(
        ({ id, product, unit_amount, currency }) =>
          `${api.get(product).name} ${unit_amount} ${currency} ${id}`,
      )
      .sort();
  const agreeOn = (...prices) =>
    until(
      async () =>
        `${await inTables()}` === `${inStripe()}` &&
        `${inStripe().map((price) => price.replace(/ \S+$/, ""))}` === `${prices}`,
    );

  await db.sql(`insert into users (email) values ('ada@example.com'); insert into products (name) values ('Racket');
    insert into prices (product_id, cents, currency) values (1, 100, 'usd'), (1, 90, 'eur')`);
  api.create("price", {
    product: api.create("product", { name: "Net" }).id,
    unit_amount: 5,
    currency: "gbp",
  });
  await agreeOn("Net 5 gbp", "Racket 100 usd", "Racket 90 eur");
  await db.sql(
    "update prices set cents = 200 where currency = 'usd'; delete from prices where currency = 'eur'",
  );
  await agreeOn("Net 5 gbp", "Racket 200 usd");
  expect([api.all("price").length, api.all("product").length]).toEqual([4, 2]);
  expect(await db.column("select stripe_id from users")).toEqual(api.all("customer").map(({ id }) => id));
  expect(await db.value("select sum(dead)::int from rowcall.status")).toBe(0);
});
