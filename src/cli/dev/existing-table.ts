// Postgres passes over a `create table if not exists` whose table exists, however much the statement has changed.
import pg from "pg";
import { messageOf } from "../../core/common/errors.ts";
import type { CreateTable, TablePart } from "./create-table.ts";
import type { SqlFile } from "./sql-file.ts";

/** What became of a change to schema.sql that Postgres would have passed over. */
export interface Note {
  applied: boolean;
  message: string;
}

const COLUMNS = `select attname from pg_catalog.pg_attribute
  where attrelid = pg_catalog.to_regclass($1) and not attisdropped`;

/** The columns that a table has now, or undefined if it does not exist. */
export async function columnsOf({ connection }: SqlFile, table: CreateTable): Promise<string[] | undefined> {
  const { rows } = await connection.run(COLUMNS, [table.name]);
  // Every table has system columns.
  return rows.length > 0 ? rows.map(([name]) => name as string) : undefined;
}

/** Postgres cuts a longer name short. */
const stored = (name: string): string =>
  Buffer.from(name)
    .subarray(0, 63)
    .toString()
    .replace(/\ufffd$/, "");

async function tryToRun({ connection }: SqlFile, statement: string): Promise<string | undefined> {
  if (connection.transaction === "none") await connection.run("begin");
  await connection.run("savepoint addition");
  try {
    await connection.run(statement);
    return undefined;
  } catch (error) {
    await connection.run("rollback to addition");
    return messageOf(error);
  }
}

const namePattern = (name: string): string => `(?<![\\w$])"?${name.replace(/[^\w\s]/g, "\\$&")}(?![\\w$])`;

interface Comparison {
  table: CreateTable;
  at: number;
  /** The statement as it was when the file last ran, if that is known. */
  former: CreateTable | undefined;
  columns: string[];
  /** The file's other statements that alter a table. What they name, the file sees to itself. */
  alterations: { text: string; isNew: boolean }[];
  mayAdd: boolean;
}

/** Adds the columns that a table lacks, if it may, and says how to make any other change. It removes nothing. */
export async function catchUp(
  file: SqlFile,
  { table, at, former, columns, alterations, mayAdd }: Comparison,
): Promise<Note[]> {
  const has = (column: string): boolean => columns.includes(stored(column));
  const isSeenTo = ({ column }: TablePart): boolean => {
    const action = column
      ? `(add|drop|alter|rename|to)\\s+(column\\s+)?(if\\s+(not\\s+)?exists\\s+)?${namePattern(column)}`
      : "(add|drop)\\s+(constraint|primary|unique|check|foreign|exclude)\\b";
    const pattern = new RegExp(
      `\\balter\\s+table\\b[^;]*?${namePattern(table.bareName)}[^;]*?\\b${action}`,
      "i",
    );
    // One that has run before says nothing of a change that is new.
    return alterations.some(({ text, isNew }) => (isNew || (column && !has(column))) && pattern.test(text));
  };
  const isIn = (parts: TablePart[], part: TablePart): boolean =>
    parts.some((other) => (part.column ? other.column === part.column : other.spelling === part.spelling));
  const removed = (former?.parts ?? []).filter(
    (part) => !isIn(table.parts, part) && (!part.column || has(part.column)) && !isSeenTo(part),
  );
  const notes: Note[] = [];
  const note = (offset: number, message: string, applied = false): void =>
    void notes.push({ applied, message: `${file.place(offset)}: ${message}` });
  const alter = `alter table ${table.name}`;

  for (const part of table.parts.filter((one) => !isSeenTo(one))) {
    const { column } = part;
    const definition = file.text.slice(part.at, part.end);
    const isNew = former !== undefined && !former.parts.some(({ spelling }) => spelling === part.spelling);
    if (column && !has(column)) {
      const add = `${alter} add column ${definition};`;
      const old = removed.find((other) => other.column)?.column;
      const problem = mayAdd && !old ? await tryToRun(file, add) : undefined;
      const lacks = `${table.name} has no column ${column}`;
      if (old) {
        const rename = `${alter} rename ${pg.escapeIdentifier(old)} to ${pg.escapeIdentifier(column)};`;
        note(part.at, `${lacks}. If it is ${old} under a new name, run: ${rename} If not, run: ${add}`);
      } else if (problem)
        note(part.at, `${lacks}, and adding it failed: ${problem}. Correct it, or give it a default.`);
      else if (mayAdd) note(part.at, `added the column ${column} to ${table.name}.`, true);
      else note(part.at, `${lacks}. To add it, run: ${add}`);
    } else if (isNew && !column) {
      note(
        part.at,
        `${table.name} exists, so this was not added. To add it, run: ${alter} add ${definition};`,
      );
    } else if (isNew && isIn(former.parts, part)) {
      note(
        part.at,
        `${table.name} exists, so its column ${column} is as it was. Change it with \`${alter}\`.`,
      );
    }
  }
  for (const { column, spelling } of removed) {
    const drop = column ? `run: ${alter} drop column ${pg.escapeIdentifier(column)};` : `use \`${alter}\`.`;
    note(at, `${table.name} still has ${column ? `the column ${column}` : spelling}. To drop it, ${drop}`);
  }
  return notes;
}
