// The samples of docs/your-application.md, in projects that have the frameworks and ORMs that they are for.
import { expect, test } from "vitest";
import { freePort } from "../../src/embedded/postgres.ts";
import { database } from "../support/database.ts";
import { application, blocksIn, PAGE, pinned, seeWelcome, TYPESCRIPT_5, USERS } from "../support/packed.ts";
import { filesIn } from "../support/project.ts";

const samples = (...paths) => Object.fromEntries(paths.map((path) => [path, filesIn(PAGE)[path]]));
const tsconfig = (compilerOptions) =>
  JSON.stringify({
    compilerOptions: { strict: true, skipLibCheck: true, target: "es2022", ...compilerOptions },
    include: ["src"],
  });

const REACT = "react@19.3.1 react-dom@19.3.1 @types/react@19 @types/react-dom@19";
const FOR_BUNDLERS = {
  module: "esnext",
  moduleResolution: "bundler",
  jsx: "react-jsx",
  noEmit: true,
  paths: { "@/*": ["./src/*"] },
};
const MAIL = {
  "src/lib/mail.ts": `export const sendMail = (to: string, html: string) => console.log("welcome, " + to, html);`,
};

test("Drizzle's migrations, path aliases, a React template, and a test with a mock under Vitest", async () => {
  const db = await database("");
  const table = (more) => `import { pgTable, serial, text } from "drizzle-orm/pg-core";
    export const users = pgTable("users", { id: serial().primaryKey(), email: text().notNull(), ${more} });`;
  const app = application({
    ...MAIL,
    ".env": `DATABASE_URL=${db.url}`,
    "tsconfig.json": tsconfig(FOR_BUNDLERS),
    "src/schema.ts": table(""),
    "drizzle.config.ts": `export default { dialect: "postgresql", schema: "src/schema.ts", dbCredentials: { url: process.env.DATABASE_URL } };`,
    "vitest.config.mjs": "export default { resolve: { tsconfigPaths: true } };",
  });
  await app.sh(
    `npm install drizzle-kit@0.31.11 ${pinned("drizzle-orm", "pg", "vitest", "vite")} ${REACT} ${TYPESCRIPT_5}`,
  );
  const [install, init, dev] = blocksIn(PAGE, "Adding Rowcall to your application")[0].trim().split("\n");
  await app.sh(`${install}; ${init}; npx drizzle-kit generate`);
  app.remove("src/rowcall/welcome.ts");
  for (const [path, code] of Object.entries(
    samples("src/rowcall/welcome.tsx", "src/rowcall/welcome.test.ts"),
  ))
    app.write(path, code);

  const [deploy] = blocksIn(PAGE, "ORMs");
  expect(await app.sh(deploy)).toContain("welcome watches public.users");
  await db.sql("insert into users (email) values ('ada@example.com')");
  app.write("src/schema.ts", table("nickname: text()"));
  expect(await app.sh(`npx drizzle-kit generate; ${deploy}`)).toContain("Everything was already in place");
  // Drizzle sees nothing of Rowcall's that it would remove.
  expect(await app.sh("npx drizzle-kit push")).toContain("No changes detected");

  const running = await app.start(dev.replace("npx ", "node_modules/.bin/"));
  await running.says(/<p>Welcome, ada@example.com!<\/p>/);
  await running.says(/Wrote the row types/);
  expect(await running.stop()).toMatchObject({ code: 0, output: expect.not.stringContaining('"level":40') });
  await app.sh("npx tsc");
  const output = await app.sh("npx vitest run", { NO_COLOR: "1" });
  expect(output).toMatch(/Tests +1 passed/);
  expect(output).not.toContain("welcome, ada");
});

test("NestJS, TypeORM and Jest, in CommonJS: from the source, compiled by tsc, and inside the application", async () => {
  const entity = (type) => `import { Column, Entity, PrimaryColumn } from "typeorm";
    @Entity("users") export class User { @PrimaryColumn("bigint") id!: string; @Column(${type}) email!: string; }`;
  const app = application({
    ...samples("src/rowcall.service.ts"),
    "tsconfig.json": tsconfig({
      module: "commonjs",
      outDir: "dist",
      esModuleInterop: true,
      experimentalDecorators: true,
      emitDecoratorMetadata: true,
    }),
    "src/user.ts": entity('"text"'),
    "src/mail.service.ts": `import { Injectable } from "@nestjs/common";
      @Injectable() export class MailService { send(to: string) { console.log("welcome, " + to); } }`,
    "src/main.ts": `import { Module } from "@nestjs/common"; import { NestFactory } from "@nestjs/core";
      import { MailService } from "./mail.service"; import { RowcallService } from "./rowcall.service";
      @Module({ providers: [MailService, RowcallService] }) class App {}
      NestFactory.createApplicationContext(App).then((app) => app.enableShutdownHooks());`,
    "src/rowcall/welcome.ts": `import { defineHandler } from "rowcall"; import { DataSource } from "typeorm";
      import { MailService } from "../mail.service"; import { User } from "../user";
      export default defineHandler({ table: "users", async handle({ row }) {
        const data = await new DataSource({ type: "postgres", url: process.env.DATABASE_URL, entities: [User] }).initialize();
        new MailService().send((await data.manager.findOneByOrFail(User, { id: row.id })).email);
        await data.destroy();
      } });`,
    "welcome.test.ts": `import { expect, jest, test } from "@jest/globals"; import { startTestApp } from "rowcall/testing";
      import { MailService } from "./src/mail.service";
      test("mocked", async () => {
        const send = jest.spyOn(MailService.prototype, "send").mockImplementation(() => {});
        const app = await startTestApp({ handlers: "src/rowcall", schema: ${JSON.stringify(USERS)} });
        process.env.DATABASE_URL = app.config.databaseUrl;
        await app.change("insert into users (email) values ('ada@example.com')").finally(app.close);
        expect(send.mock.calls).toEqual([["ada@example.com"]]);
      }, 60_000);`,
  });
  await app.sh(`npm install rowcall @nestjs/core@11.2.14 @nestjs/common@11.2.14 typeorm@1.1.4 jest@30.5.2 ts-jest@29.4.15 \\
    ${TYPESCRIPT_5} ${pinned("pg")}`);
  const run = "node_modules/.bin/rowcall run --handlers";
  expect(await seeWelcome(app, `${run} src/rowcall`)).not.toContain("jiti");
  expect(await app.sh("npx jest --preset ts-jest 2>&1")).toMatch(/Tests: .*1 passed/);

  // Only tsc gives this column a type.
  app.write("src/user.ts", entity(""));
  expect(await (await app.start(`${run} src/rowcall`)).exited).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/src\/user.ts:2\n[\s\S]*emitDecoratorMetadata/),
  });
  await app.sh("npx tsc");
  expect(await seeWelcome(app, `${run} dist/rowcall`)).not.toContain("jiti");
  await seeWelcome(app, "node dist/main.js", "SIGTERM");
});

test("Next.js starts a worker with its server", async () => {
  const app = application(
    {
      ...MAIL,
      ...samples("src/instrumentation.ts", "next.config.mjs"),
      "tsconfig.json": tsconfig(FOR_BUNDLERS),
      "src/app/route.ts": `export const GET = () => new Response("ok");`,
    },
    { NEXT_TELEMETRY_DISABLED: "1" },
  );
  await app.sh(
    `npm install rowcall next@16.5.2 ${REACT} ${TYPESCRIPT_5} ${pinned("@types/node")}; npx next build`,
  );
  await seeWelcome(app, `node_modules/.bin/next start --hostname 127.0.0.1 --port ${await freePort()}`, 143);
});

test("a database that ran with graphile-worker 0.18 goes on with 0.17, retries included", async () => {
  const db = await database();
  const app = application(
    {
      "handlers/h.mjs": `export default { table: "t", retry: { backoffMs: 3_600_000 },
        handle({ row, attempt }) { if (attempt === 1) throw new Error("later"); console.log("handled", row.id); } };`,
    },
    { DATABASE_URL: db.url },
  );
  const migration = () => db.value("select max(id) from rowcall_jobs.migrations");
  await app.sh("npm install rowcall; npx rowcall install");
  const known = await migration();
  await db.sql("insert into t values (1)");
  await app.sh("npx rowcall run --once; npm install graphile-worker@0.18");
  await app.sh(`npx graphile-worker --schema-only --schema rowcall_jobs --connection "$DATABASE_URL"`);
  expect(await migration()).toBeGreaterThan(known);

  await db.sql("insert into t values (2)");
  await app.sh("npx rowcall run --once");
  await db.sql("select rowcall.bring_forward(null)");
  expect((await app.sh("npx rowcall run --once")).match(/handled \d/g).sort()).toEqual([
    "handled 1",
    "handled 2",
  ]);
});
