// Where the CLI finds its database, and what it says when that is not where the user thinks.
import { expect, test } from "vitest";
import { database, withUrl } from "../support/database.ts";
import { handlerFile, project } from "../support/project.ts";

const HANDLER = {
  "handlers/h.ts": handlerFile(`table: "public.t", handle() {}`),
};
/** PG variables that lead to the test's server, and to no database there. */
function pgVariables({ url, name }) {
  const { hostname, port } = new URL(url);
  return { PGHOST: hostname, PGPORT: port, PGUSER: name, PGPASSWORD: "secret", PGDATABASE: "absent" };
}

test("--env-file is read in place of .env, the last file wins, and a $ is an ordinary character", async () => {
  const db = await database();
  await db.admin(`alter role ${db.name} password 'pa$WORD'`);
  const app = project({
    ...HANDLER,
    ".env": "ROWCALL_HANDLERS=absent",
    a: `DATABASE_URL=${withUrl(db.url, { pathname: "absent" })}\nWORD=a\nCOPY=\${WORD}\nMEANT='\${WORD}'`,
    b: `DATABASE_URL=${db.url.replace(":secret@", () => ":pa$WORD@")}`,
  });
  const { code, output } = await app.run("--env-file a run --once --env-file b");
  expect([code, output]).toEqual([
    0,
    expect.stringContaining("COPY in a seems to refer to another variable"),
  ]);
  expect(output).not.toMatch(/MEANT|WORD/);
});

test("an error says where the database's name came from, what lost to that, and what was not read", async () => {
  const db = await database();
  const absent = withUrl(db.url, { pathname: "absent" });
  const dotEnv = { ".env": `DATABASE_URL=${db.url}` };
  const cases = [
    [
      { ".env": `DB=x\nDATABASE_URL=${absent}\${DB}` },
      {},
      /DATABASE_URL in \.env seems to refer.*does not expand/,
    ],
    [{ ".env": "DATABASE_URL=$OTHER" }, {}, /DATABASE_URL in \.env seems to refer/],
    [dotEnv, pgVariables(db), /PGDATABASE in the environment beats DATABASE_URL in \.env.*Unset PGDATABASE/],
    [dotEnv, { DATABASE_URL: absent }, /DATABASE_URL in the environment beats DATABASE_URL in \.env/],
    [
      { "rowcall.config.ts": `export default { databaseUrl: "${db.url}" }` },
      pgVariables(db),
      /PGHOST in the environment.* the config's databaseUrl/,
    ],
    [
      { ".env": `DATABASE_URL=${absent}`, ".env.local": dotEnv[".env"], ".env.example": dotEnv[".env"] },
      {},
      /named by DATABASE_URL in \.env\.\n.*URL in \.env\.local, which.*--env-file \.env --env-file \.env\.local/,
    ],
    [
      { ".env": `POSTGRES_URL=${db.url}` },
      {},
      /POSTGRES_URL in \.env.*databaseUrl: process\.env\.POSTGRES_URL/,
    ],
    [{ ".env.local": dotEnv[".env"] }, {}, /No database is named.*\n.*add --env-file \.env\.local/, "doctor"],
  ];
  for (const [files, env, advice, command = "status"] of cases) {
    const { code, output } = await project(files, env).run(command);
    expect.soft([code, output]).toEqual([1, expect.stringMatching(advice)]);
    expect.soft(output).not.toContain("secret");
  }
});

test("the config's URL is used beside a DATABASE_URL that only Prisma can use", async () => {
  const db = await database();
  const app = project({
    ...HANDLER,
    ".env": `DATABASE_URL=${db.url.replace(/^\w+/, "prisma")}\nDIRECT_URL=${db.url}`,
  });
  expect((await app.run("install")).stderr).toContain("databaseUrl: process.env.DIRECT_URL");
  app.write("rowcall.config.ts", "export default { databaseUrl: process.env.DIRECT_URL }");
  expect(await app.run("install")).toMatchObject({ code: 0 });
});

test("a command that works says so if the shell has overruled the file that it was given", async () => {
  const db = await database();
  const app = project({ ...HANDLER, staging: `DATABASE_URL=${withUrl(db.url, { pathname: "staging" })}` });
  expect(await app.run("install --env-file staging", { DATABASE_URL: db.url })).toMatchObject({
    code: 0,
    stderr: expect.stringContaining("DATABASE_URL in the environment beats DATABASE_URL in staging"),
  });
});

test("dev says that it passes over a URL in .env.local", async () => {
  const db = await database();
  const dev = project({ ".env.local": `DATABASE_URL=${db.url}` }).start("dev");
  await dev.says(/embedded Postgres/);
  expect(dev.output).toContain("--env-file .env.local");
  await dev.exited;
});
