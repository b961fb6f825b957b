import { expect, test } from "vitest";
import { database, recorder } from "../support/database.ts";
import { filesIn, project, withPackages } from "../support/project.ts";

test("the README's reminder and the timers page's handlers work", async () => {
  const db = await database(`
    create table users (id serial primary key, email text, created_at timestamptz, activated_at timestamptz);
    create table messages (id serial primary key, body text, due_at timestamptz, sent_at timestamptz);
    create table documents (id serial primary key, title text, body text); insert into documents default values`);
  const files = {
    "handlers/remind.ts": filesIn("README.md")["handlers/remind.ts"],
    ...filesIn("docs/timers.md"),
  };
  const worker = await withPackages(project(files, { DATABASE_URL: db.url })).worker();
  await db.sql(`insert into users (email, created_at)
      select email, now() - interval '24 hours' + interval '300 ms' from unnest('{a@example.com,b@example.com}'::text[]) email;
    update users set activated_at = now() where id = 1;
    insert into messages (body, due_at) values ('hello', now() + interval '300 ms');
    update documents set title = 'a'; update documents set body = 'b'`);
  await worker.says(/b@example.com has not activated/);
  await worker.says(/indexing 1, changed: \[title,body]/);
  await expect.poll(() => db.value("select sent_at >= due_at from messages")).toBe(true);
  const { stdout } = await worker.stop();
  expect(stdout.match(/has not activated|indexing|sending hello/g)).toHaveLength(3);
});

test("the handlers page's SQL gives an event its context", async () => {
  const db = await database(
    "create table orders (id int primary key, status text); insert into orders values (7)",
  );
  const { handler, events } = recorder({ table: "public.orders", on: ["update"] });
  await db.start(handler);
  await db.sql(filesIn("docs/handlers.md")["with-context.sql"]);
  await expect.poll(() => events).toMatchObject([{ context: { user: 42 } }]);
});
