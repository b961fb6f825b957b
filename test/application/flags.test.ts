// docs/reference.md promises that a command's flags are its function's options, but for those that it lists.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { program } from "../../src/cli/program.ts";
import * as rowcall from "../../src/index.ts";
import { database, recorder, T } from "../support/database.ts";
import { ROOT } from "../support/project.ts";

const PAGE = readFileSync(join(ROOT, "docs/reference.md"), "utf8");
const rowsUnder = (heading) =>
  PAGE.split(`${heading}\n`)[1]
    .split(/^#/m)[0]
    .split("\n")
    .filter((line) => line.startsWith("| `"))
    .map((line) => line.split("|").slice(1));
const flagsIn = (text) => text.match(/--[a-z-]+/g) ?? [];

/** Each command that does something, with its rows in the table of commands. */
const COMMANDS = program.commands
  .flatMap((group) =>
    group.commands.length > 0
      ? group.commands.map((command) => [`${group.name()} ${command.name()}`, command])
      : [[group.name(), group]],
  )
  .map(([name, command]) => {
    const usage = new RegExp(`\`${name}\\b[^\`]*\``, "g");
    const rows = rowsUnder("## Commands").filter(([cell]) => cell.match(usage));
    return { name, command, rows, written: flagsIn(rows.map(([cell]) => cell.match(usage)).join()) };
  });

test("the reference has every flag of every command, and no other", () => {
  for (const { name, command, written } of COMMANDS)
    expect.soft(new Set(written), name).toEqual(new Set(command.options.map(({ long }) => long)));
  const everywhere = program.options.map(({ long }) => long).filter((flag) => flag !== "--version");
  expect(flagsIn(PAGE.split("## Configuration")[1])).toEqual(expect.arrayContaining(everywhere));
});

test("each flag is an option of its command's function, unless the reference says what to use instead", async () => {
  const refused = new Set();
  for (const { name, command, rows } of COMMANDS.filter(({ name }) => !["init", "dev"].includes(name))) {
    // A row may have two commands, and then has their functions in the same order.
    const [usages, , functions] = rows[0];
    const place = usages.split("`, `").findIndex((usage) => usage.includes(name));
    const call = Reflect.get(rowcall, [...functions.matchAll(/`(\w+)/g)][place][1]);
    const names = command.registeredArguments.filter(({ required }) => required).map(() => "a");
    for (const option of [
      ...command.options,
      ...program.options.filter(({ long }) => long !== "--version"),
    ]) {
      // No option takes a symbol, so the call ends at the check of its options, which tells a known one from another.
      const key = option.attributeName();
      const given = { databaseUrl: "none", ...(name === "replay" && { since: new Date() }), [key]: Symbol() };
      const { message } = await call(...names, given).catch((error) => error);
      if (message.includes(`unknown option "${key}"`)) refused.add(option.long);
      else expect.soft(message, `${name} ${option.long}`).toContain(`"${key}" must be`);
    }
  }
  const excepted = rowsUnder("### Flags and options").flatMap(([cell]) => flagsIn(cell));
  expect([...refused].sort()).toEqual(excepted.sort());
});

test("a backfill resolves once it is arranged, or with detach: false once its rows are sent", async () => {
  const db = await database(`${T}; insert into t select generate_series(1, 30)`);
  const { handler } = recorder();
  await rowcall.install({ ...db.config, handlers: [handler] });
  expect(await rowcall.backfill("h", db.config)).toEqual({ events: 30, resumed: false });
  expect(await rowcall.backfill("h", { ...db.config, detach: true })).toEqual({ events: 30, resumed: true });
  await expect(rowcall.backfill("h", { ...db.config, detach: false })).rejects.toMatchObject({
    code: "backfill_waiting",
  });

  await db.start(handler);
  const slowly = "pg_sleep(0.01) is not null";
  await rowcall.backfill("h", { ...db.config, detach: false, restart: true, where: slowly });
  expect((await db.status()).backfill).toMatchObject({ finished: true, sent: 30 });
});

test("listDeadLetters with all is not cut off at the limit", async () => {
  const db = await database();
  const handle = () => Promise.reject(new rowcall.PermanentError("no"));
  const worker = await db.start(recorder({ handle }).handler);
  await db.sql("insert into t values (1), (2)");
  await worker.idle();
  expect(await rowcall.listDeadLetters({ ...db.config, all: true, limit: 1 })).toHaveLength(2);
});
