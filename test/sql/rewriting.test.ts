import fc from "fast-check";
import { expect, test } from "vitest";
import { range } from "../support/database.ts";
import { stripePort } from "../support/sql-port.ts";

const oneOf = (...choices) => fc.constantFrom(...choices);
const some = (...parts) => fc.tuple(...parts).map((texts) => texts.join(" "));

// A space stands wherever any gap may be, and @ for the schema.
const TABLE = oneOf("@ . customers c", 'only ( "@" . "customers" ) as c', "@ . customers * as c");
const WITH = oneOf(
  "",
  "with w as ( select 1 as from )",
  "with recursive w ( n ) as materialized ( select ')' )",
);
const OTHERS = oneOf(
  "picks p",
  "( select * from picks where n > 0 ) as p",
  "picks p join ( values ( 1 ) , ( 2 ) ) v ( n ) using ( n )",
);
const TESTS = [
  "c . balance % 2 = 0",
  "c . name is distinct from 'é;)'",
  "c . balance in ( select 3 union select 1 )",
  "not c . balance between 2 and 3 or false",
];
const SET = oneOf(
  "description = c . balance :: text || $x$--;where$x$",
  "( description , phone ) = ( select '🎾' , count ( * ) filter ( where n < c . balance ) :: text from picks )",
  "description = ( c . balance is distinct from 2 ) :: text , phone = default",
  "phone = c . name is not distinct from '1' , description = substring ( 'returning' from c . balance :: int )",
);
const RETURNING = oneOf(
  "returning balance",
  "returning c . balance , phone as from , ( description )",
  "returning ( select max ( n ) from picks where n <= balance ) , c . balance",
);
const WHERE = fc.oneof(oneOf(""), some(oneOf("where"), oneOf(...TESTS)));
const joined = (word) =>
  fc.oneof(
    some(WHERE, RETURNING),
    some(
      oneOf(word),
      OTHERS,
      oneOf("where p . n = c . balance and ("),
      oneOf(...TESTS),
      oneOf(")"),
      RETURNING,
      oneOf("", ", p . where", ", p . *"),
    ),
  );
const WRITE = fc.oneof(
  { weight: 5, arbitrary: some(WITH, oneOf("update"), TABLE, oneOf("set"), SET, joined("from")) },
  some(WITH, oneOf("delete from"), TABLE, joined("using")),
);
const WRAPPED = fc.oneof(
  WRITE,
  some(
    oneOf("with a as ( select ) , done as ("),
    WRITE,
    oneOf(") table done", ") select count ( * ) from done ;"),
  ),
);
const GAPS = fc.array(oneOf(" ", "\n", "/* é; where ) */", " -- returning (\n"), {
  minLength: 1,
  maxLength: 5,
});

test("a write does to the provider what Postgres does to a plain table, and answers alike", async () => {
  const { api, client, rows } = await stripePort({
    schema: `create table picks (n int, "where" text); insert into picks values (1, 'a'), (2, 'b'), (4, 'c');
      create schema plain; create table plain.customers (name text, balance bigint, phone text, description text)`,
  });
  const sorted = (list) => list.map((item) => JSON.stringify(item)).sort();
  const property = fc.asyncProperty(WRAPPED, GAPS, async (write, gaps) => {
    for (const table of ["stripe.customers", "plain.customers"])
      await rows(
        `insert into ${table} (name, balance) select n, n from unnest($1::int[]) n
        where n not in (select balance from ${table} t where to_jsonb(t)->'deleted' is distinct from 'true')`,
        [range(4)],
      );
    let gap = 0;
    const text = write.replace(/ +/g, () => gaps[gap++ % gaps.length]);
    const answers = [];
    for (const schema of ["stripe", "plain"]) {
      const { command, rowCount, fields, rows } = await client.query({
        text: text.replace("@", schema),
        rowMode: "array",
      });
      answers.push([
        command,
        rowCount,
        fields.map(({ name, dataTypeID }) => [name, dataTypeID]),
        sorted(rows),
      ]);
    }
    expect(answers[0]).toEqual(answers[1]);
    expect(
      sorted(api.all("customer").map(({ name, phone, description }) => ({ name, phone, description }))),
    ).toEqual(sorted(await rows("select name, phone, description from plain.customers")));
  });
  await fc.assert(property, { seed: 7, numRuns: 100 });
});
