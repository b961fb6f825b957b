// `npm run reminders`: two days in a few seconds, on a throwaway database.
import { fileURLToPath } from "node:url";
import { status } from "rowcall";
import { startTestApp } from "rowcall/testing";

const HOUR_MS = 60 * 60 * 1000;

const app = await startTestApp({
  handlers: fileURLToPath(new URL("handlers", import.meta.url)),
  schema: new URL("schema.sql", import.meta.url),
  allowFailures: true,
});

async function show(what: string, happen: () => Promise<unknown>): Promise<void> {
  console.log(what);
  await happen();
  for (const { scheduled, retrying } of (await status(app.config)).handlers)
    console.log(`  status: ${scheduled} scheduled, ${retrying} retrying`);
}

await show("Three users sign up.", () =>
  app.change("insert into users (email) values ('a@example.com'), ('b@example.com'), ('typo@example.com')"),
);
await show("The first activates, the second is deleted, and the third corrects the address.", () =>
  app.change(`update users set activated_at = now() where id = 1; delete from users where id = 2;
    update users set email = 'c@example.com' where id = 3`),
);
await show("23 hours pass.", () => app.fastForward(23 * HOUR_MS));
process.env.MAIL_IS_DOWN = "1";
await show("The day is over, just as the mail service goes down.", () => app.fastForward(HOUR_MS));
delete process.env.MAIL_IS_DOWN;
await show("It comes back, and another day passes.", () => app.fastForward(24 * HOUR_MS));
await app.close();
