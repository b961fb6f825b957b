// Says where the database's name came from, and where else the user may have put it. It shows the names of
// variables and files, and never a value or a part of one.
import { readdirSync } from "node:fs";
import { normalize } from "node:path";
import { PG_VARIABLES } from "../../core/database/pools.ts";
import { isPrismaUrl } from "../../core/database/url.ts";
import { type Assignment, isFile, readEnvFile } from "./env.ts";

export interface Origin {
  /** What chose the database. It is "variables" too if nothing did. */
  by: "flag" | "variables" | "config" | "dev";
  url?: string;
  /** The setting by which the config names a database, whether or not that is the one in use. */
  inConfig?: "pool" | "databaseUrl";
  /** Those given with --env-file. */
  envFiles?: readonly string[];
  assignments: readonly Assignment[];
}

const CANNOT_CONNECT = [
  "no_database",
  "invalid_url",
  "connection_refused",
  "unknown_host",
  "wrong_password",
  "tls",
  "not_allowed",
  "no_such_database",
  "unavailable",
];
/** The errors that come of reaching another database than was meant. */
const MAY_BE_ELSEWHERE = ["not_installed", "no_such_table", "missing_privilege", "read_only"];

/** In the order in which frameworks let them override each other in development. */
const FOR_DEVELOPMENT = ["prisma/.env", ".env", ".env.development", ".env.local", ".env.development.local"];

const list = (items: readonly string[]): string => new Intl.ListFormat("en-GB").format(items);
const isPostgresUrl = (value = ""): boolean => /^postgres(ql)?:\/\//i.test(value);

/** Such as `PGHOST in .env`. */
export function placeOf(name: string, assignments: readonly Assignment[]): string {
  const used = assignments.find((one) => one.name === name && !one.beatenBy);
  return `${name} in ${used?.file ?? "the environment"}`;
}

/** The variables that name the database, where variables do. */
export const namingVariables = (): string[] =>
  process.env.DATABASE_URL ? ["DATABASE_URL"] : PG_VARIABLES.filter((name) => process.env[name]);

function namedBy({ by, inConfig, assignments }: Origin): string {
  if (by === "flag") return "--database-url";
  if (by === "config") return `the config's ${inConfig}`;
  if (by === "dev") return "`rowcall dev`, which runs it";
  return list(namingVariables().map((name) => placeOf(name, assignments)));
}

/** What the files say of the database, in vain. */
const beaten = ({ by, assignments }: Origin): Assignment[] =>
  assignments.filter(
    ({ name, value, beatenBy }) =>
      by === "variables" &&
      beatenBy &&
      value &&
      value !== process.env[name] &&
      (name === "DATABASE_URL" || (PG_VARIABLES.includes(name) && !process.env.DATABASE_URL)),
  );

const sayBeaten = ({ name, file, beatenBy }: Assignment): string =>
  `${beatenBy} in the environment beats ${name} in ${file}. Unset ${beatenBy} to use the file's.`;

/** What is worth saying even if the command works. That a variable beats its namesake in .env is not. */
export const surprises = (origin: Origin): string[] =>
  beaten(origin)
    .filter(({ name, beatenBy }) => origin.envFiles || beatenBy !== name)
    .map(sayBeaten);

function refersToVariable({ value, literal, beatenBy }: Assignment): boolean {
  if (literal || beatenBy) return false;
  const names = [...value.matchAll(/\$([A-Za-z_]\w*)/g)].map(([, name]) => name as string);
  return /\$\{[A-Za-z_].*\}|^\$[A-Z_][A-Z\d_]*$/.test(value) || names.some((name) => process.env[name]);
}

export const unexpanded = (assignments: readonly Assignment[]): string[] =>
  assignments
    .filter(refersToVariable)
    .map(
      ({ name, file }) =>
        `${name} in ${file} seems to refer to another variable, and Rowcall does not expand those. Write the value out, or put it in single quotes if the $ is part of it.`,
    );

/** A fault in a file that nobody asked for must not hide the error that is being explained. */
function orNone<Item>(read: () => Item[]): Item[] {
  try {
    return read();
  } catch {
    return [];
  }
}

function inUnreadFiles({ envFiles, url }: Origin): string[] {
  const read = envFiles ?? [".env"].filter(isFile);
  const others = orNone(() => readdirSync(".")).filter(
    (file) => file.startsWith(".env.") && !/\.(example|sample|template|dist)$/.test(file),
  );
  const files = [...new Set([...FOR_DEVELOPMENT, ...others])].filter(
    (file) =>
      !read.map(normalize).includes(normalize(file)) &&
      isFile(file) &&
      orNone(() => readEnvFile(file)).some(
        ({ name, value }) => value && value !== url && (name === "DATABASE_URL" || isPostgresUrl(value)),
      ),
  );
  if (files.length === 0) return [];
  // A line that is ready to paste must not lead to production.
  const likely = files.findLast((file) => FOR_DEVELOPMENT.includes(file)) ?? "FILE";
  const flags = [...(envFiles ? [] : read), likely].map((file) => `--env-file ${file}`).join(" ");
  return [
    `There is a database URL in ${list(files)}, which Rowcall does not read unless told to. To use it, add ${flags}`,
  ];
}

function underOtherNames({ url, by, assignments }: Origin): string[] {
  if (by === "flag" || (url && !isPrismaUrl(url))) return [];
  const names = Object.keys(process.env)
    .filter((name) => !/^(DATABASE_URL$|ROWCALL_|npm_)/.test(name) && isPostgresUrl(process.env[name]))
    .sort();
  if (names.length === 0) return [];
  const places = list(names.map((name) => placeOf(name, assignments)));
  const name = names.length === 1 ? names[0] : "NAME";
  return [
    `Rowcall does not look at ${places}. To use such a URL, put \`databaseUrl: process.env.${name}\` in rowcall.config.ts.`,
  ];
}

/** The places that hold a database URL and are not looked at. */
export const overlookedUrls = (origin: Origin): string[] => [
  ...inUnreadFiles(origin),
  ...underOtherNames(origin),
];

/** The lines to add to an error with this code. */
export function explainOrigin(origin: Origin, code: string): string[] {
  const { by, url, inConfig, assignments } = origin;
  const cannotConnect = CANNOT_CONNECT.includes(code);
  const ofRowcall = assignments.filter(({ name }) => name.startsWith("ROWCALL_"));
  if (!cannotConnect && !MAY_BE_ELSEWHERE.includes(code))
    return ["invalid_option", "no_handlers"].includes(code) ? unexpanded(ofRowcall) : [];

  const ofDatabase = assignments.filter(({ name, value }) => /^PG[A-Z]/.test(name) || value === url);
  const causes = [
    ...beaten(origin).map(sayBeaten),
    ...(cannotConnect ? unexpanded([...ofDatabase, ...ofRowcall]) : []),
    ...overlookedUrls(origin),
  ];
  const name = namedBy(origin);
  const beats = inConfig && by === "variables" ? `, and that beats the config's ${inConfig}` : "";
  const isWorthSaying = name && (cannotConnect || beats || causes.length > 0);
  return isWorthSaying ? [`The database is named by ${name}${beats}.`, ...causes] : causes;
}
