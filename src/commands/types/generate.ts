import pg from "pg";
import { type Sql, value, withDatabase } from "../../core/database/database.ts";
import { readInstallation } from "../../core/install/schema.ts";
import { type Config, checkConfig } from "../../project/config.ts";
import { type ColumnType, typeScriptType } from "./values.ts";

interface Table {
  name: string;
  /** Its name without the schema, if the search path finds it by that. */
  short: string | null;
  /** The same, whatever the search path. */
  bare: string;
  columns: (ColumnType & { column: string; nullable: boolean })[];
}

const TABLES = `
  with recursive base as (
    select oid as declared, oid from pg_type where typtype <> 'd'
    union all
    select d.oid, base.oid from pg_type d join base on d.typbasetype = base.declared
  )
  select format('%I.%I', n.nspname, c.relname) as name, case when pg_table_is_visible(c.oid) then quote_ident(c.relname) end as short,
    c.relname as bare,
    coalesce(json_agg(json_build_object(
      'column', a.attname, 'nullable', not a.attnotnull, 'oid', t.oid::bigint, 'name', coalesce(e.typname, t.typname), 'isArray', e.oid is not null,
      'labels', (select json_agg(enumlabel order by enumsortorder) from pg_enum where enumtypid = coalesce(e.oid, t.oid))
    ) order by a.attnum), '[]') as columns
  from pg_class c
  join pg_namespace n on n.oid = c.relnamespace
  join pg_attribute a on a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped and a.attgenerated <> 'v'
  join base on base.declared = a.atttypid
  join pg_type t on t.oid = base.oid
  left join pg_type e on e.typarray = t.oid
  where c.relkind in ('r', 'p') and not c.relispartition and n.nspname !~ '^(pg_|information_schema$|rowcall(_jobs|_capture|_sql)?$)'
  group by c.oid, n.nspname, c.relname
  order by n.nspname, c.relname`;

/** The columns that never reach a handler, by table: as the config has them, or else as installed. */
async function omitted(sql: Sql, { tables = {} }: Config): Promise<Map<string, readonly string[]>> {
  const installed = (await readInstallation(sql))
    ? await sql.rows<{ name: string; omit: string[] | null }>(
        "select name, privacy->'omit' as omit from rowcall.watched_table",
      )
    : [];
  const columns = new Map<string, readonly string[]>(installed.map(({ name, omit }) => [name, omit ?? []]));
  for (const [written, { omit }] of Object.entries(tables)) {
    const name = await value<string>(
      sql,
      "select (pg_identify_object('pg_class'::regclass, to_regclass($1), 0)).identity",
      [written],
    );
    if (omit) columns.set(name, omit);
  }
  return columns;
}

const property = (name: string): string => (/^[A-Za-z_]\w*$/.test(name) ? name : JSON.stringify(name));

/** The text of a declaration file that gives `defineHandler` the row type of each table in the database. */
export async function generateTypes(config: Config = {}): Promise<string> {
  checkConfig(config, "generateTypes");
  return withDatabase(config, async (database) => {
    const parsers = database.pool.options.types ?? pg.types;
    const hidden = await omitted(database, config);
    const tables = (await database.rows<Table>(TABLES)).map(({ name, short, bare, columns }) => {
      const fields = columns
        .filter(({ column }) => !hidden.get(name)?.includes(column))
        .map(
          (column) =>
            `      ${property(column.column)}: ${typeScriptType(column, parsers)}${column.nullable ? " | null" : ""};`,
        );
      return { name, short, fields, looks: JSON.stringify([bare, fields.toSorted()]) };
    });
    const members = tables.flatMap(({ name, short, fields }) => [
      `    ${property(name)}: {`,
      ...fields,
      "    };",
      ...(short ? [`    ${property(short)}: Tables[${JSON.stringify(name)}];`] : []),
    ]);
    // The types find a short name's schema by its row, so only twins need to be told apart.
    const twins = tables.flatMap(({ name, short, looks }) =>
      short && tables.some((other) => other.looks === looks && other.name !== name)
        ? `    ${property(short)}: ${JSON.stringify(name)};\n`
        : [],
    );
    const qualified = twins.length > 0 ? `  interface QualifiedNames {\n${twins.join("")}  }\n` : "";
    return `// Made by \`rowcall types\` from the database. Do not edit it.
import "rowcall";

export type Json = string | number | boolean | null | Json[] | { [key: string]: Json };

declare module "rowcall" {
  interface Tables {
${members.join("\n")}
  }
${qualified}}
`;
  });
}
