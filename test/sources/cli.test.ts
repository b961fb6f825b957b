import { expect, test } from "vitest";
import { database } from "../support/database.ts";
import { project, withPackages } from "../support/project.ts";
import { HOUR_AGO, stripeAccount } from "../support/sources.ts";

test("sync, status, doctor and source remove, in a project that only syncs", async () => {
  const [db, { api }] = [await database(""), await stripeAccount()];
  const config = `import Stripe from "stripe"; import { stripeSource } from "rowcall/stripe";
    const client = new Stripe("${api.secretKey}", ${JSON.stringify(api.clientOptions)});
    export default { sources: [stripeSource({ client, collections: ["customers", "products"] })] };`;
  const app = project({ "rowcall.config.ts": config }, { DATABASE_URL: db.url });
  withPackages(app);
  for (const id of ["cus_1", "cus_2"]) api.add("customer", { id, created: HOUR_AGO });

  expect(await app.run("sync stripe customers --id cus_2")).toMatchObject({ code: 0 });
  expect(await db.column("select id from stripe.customers")).toEqual(["cus_2"]);
  const [all, absent, mistyped] = await Promise.all(
    ["sync", "sync stripe customers --id cus_9", "sync stripe custmers"].map((args) => app.run(args)),
  );
  expect(all).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/customers +2 +1/),
    stderr: expect.stringContaining("stripe events"),
  });
  expect(absent).toMatchObject({ code: 1, stderr: expect.stringContaining("no cus_9") });
  expect(mistyped).toMatchObject({ code: 1, stderr: expect.stringContaining("Did you mean customers?") });

  api.secretKey = "revoked";
  expect(await app.run("sync")).toMatchObject({ code: 1, stderr: expect.stringContaining("revoked") });
  const [status, doctor, dry] = await Promise.all(
    ["status", "doctor", "source remove stripe --dry-run"].map((args) => app.run(args)),
  );
  expect(status.stdout).toMatch(/customers +2 +2 +\d .* failing\n[\s\S]*Last error: .*revoked/);
  expect(doctor).toMatchObject({ code: 1, stdout: expect.stringContaining("stripe is failing") });
  expect(dry.stdout).toContain("Would remove stripe and 2 rows.");
});
