// Prisma, JDBC and others take a schema from the URL, and pg does not. Following it would move the handlers of
// anyone who runs with such a URL to other tables, so Rowcall only points out where the two differ.
import type pg from "pg";
import type { Sql } from "./database.ts";
import { parametersOf } from "./url.ts";

export interface UrlSchema {
  /** Such as `schema=tenant`. */
  parameter: string;
  /** Where the application looks for a table, in order. */
  schemas: string[];
}

const readPath = (path: string): string[] =>
  path
    .split(",")
    .map((part) => /^"(.*)"$/.exec(part.trim())?.[1] ?? part.trim().toLowerCase())
    .filter((schema) => schema !== "$user");

/** The schema that a pool's URL asks for, unless that is just `public`. */
export function urlSchemaOf({ options }: pg.Pool): UrlSchema | undefined {
  for (const [name, value] of parametersOf(options.connectionString ?? "")) {
    if (!/^(schema|current_?schema|search_?path)$/i.test(name)) continue;
    // Prisma's is one name, with its capitals.
    const schemas = (name === "schema" ? [value] : readPath(value)).filter(Boolean);
    if (schemas.some((schema) => schema !== "public")) return { parameter: `${name}=${value}`, schemas };
  }
  return undefined;
}

const asCode = (name: string): string => (name.includes('"') ? `'${name}'` : `"${name}"`);

/** What to say if the URL makes `written` another table than the one that was `found`, or if none was found. */
export async function schemaAdvice(
  sql: Sql,
  { parameter, schemas }: UrlSchema,
  written: string,
  found?: string,
): Promise<string | undefined> {
  // to_regclass would fail on a schema that this role may not use.
  const [meant] = await sql.rows<{ name: string; exists: boolean }>(
    `select format('%I.%I', schema, parts[1]) as name, exists (
       select from pg_class c join pg_namespace n on n.oid = c.relnamespace where nspname = schema and relname = parts[1])
     from unnest($1::text[]) with ordinality s(schema, place), parse_ident($2) parts
     where cardinality(parts) = 1 order by 2 desc, place limit 1`,
    [schemas, written],
  );
  if (!meant || meant.name === found) return undefined;
  const ignored = `Rowcall does not follow ${parameter} in the database URL`;
  const fix = `Write ${asCode(meant.name)}${meant.exists ? "" : " once that table exists"}`;
  const inSql = "A handler's own SQL must name the schema too.";
  return found
    ? `${asCode(written)} means ${found}, since ${ignored}. ${fix}, or ${asCode(found)} to keep things as they are. ${inSql}`
    : `${ignored}. ${fix}. ${inSql}`;
}
