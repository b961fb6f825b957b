import { existsSync, readFileSync, statSync } from "node:fs";
import dotenv from "dotenv";
import { RowcallError } from "../../core/common/errors.ts";

/** Windows editors and PowerShell save text as UTF-8 with a byte-order mark, or as UTF-16. */
export function readText(path: string): string {
  const bytes = readFileSync(path);
  const little = (bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0;
  const big = (bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0;
  const text = new TextDecoder(little ? "utf-16le" : big ? "utf-16be" : "utf-8").decode(bytes);
  // A shell's >> adds a line in its own encoding, whatever the file's, and that line would be passed over.
  if (text.includes("\0") || (little && /\n\0(export )?[A-Z][A-Z\d_]{2,}=/.test(bytes.toString("latin1")))) {
    throw new RowcallError(
      "invalid_env",
      `${path} is neither UTF-8 nor UTF-16, or mixes them, as after a >> in PowerShell. Save the file as UTF-8, and check its last lines.`,
    );
  }
  return text;
}

/** One variable in an environment file. */
export interface Assignment {
  name: string;
  value: string;
  file: string;
  /** Whether it is in single quotes, within which a `$` is plainly meant as it stands. */
  literal: boolean;
  /** The variable in the environment that kept it from being used. */
  beatenBy?: string;
}

export const isFile = (path: string): boolean => existsSync(path) && !statSync(path).isDirectory();

/** Values are never expanded, since a password may hold a `$`. */
export function readEnvFile(file: string): Assignment[] {
  const text = readText(file);
  // dotenv would pass over such a line.
  if (/^[^#=\r\n]*\ufffd[^#=\r\n]*=/m.test(text))
    throw new RowcallError("invalid_env", `${file}: a name is not valid UTF-8. Save the file as UTF-8.`);
  const quoted = [...text.matchAll(/^\s*(?:export\s+)?([\w.-]+)\s*=\s*'/gm)].map(([, name]) => name);
  return Object.entries(dotenv.parse(text)).map(([name, value]) => ({
    name,
    value,
    file,
    literal: quoted.includes(name),
  }));
}

function checkValue({ name, value, file }: Assignment): void {
  if (value.includes("\ufffd")) {
    throw new RowcallError(
      "invalid_env",
      `${file}: the value of ${name} is not valid UTF-8. Save the file as UTF-8.`,
    );
  }
  if (/^[“”„‘’‚«»].*[“”‘’«»"']$|^["'].*[“”‘’]$/.test(value)) {
    throw new RowcallError(
      "invalid_env",
      `${file}: the value of ${name} is in curly quotes. Use straight ones, or none.`,
    );
  }
}

/**
 * Adds the variables in these files, or else in ./.env, to the environment, except those that are set already.
 * A later file beats an earlier one, as with Node's own --env-file.
 */
export function loadDotEnv(named?: readonly string[]): Assignment[] {
  // Node looks for the file too, and mostly exits before this can.
  const missing = named?.find((file) => !isFile(file));
  if (missing !== undefined)
    throw new RowcallError("no_env_file", `There is no file ${missing}. Correct --env-file.`);
  const all = (named ?? [".env"].filter(isFile)).flatMap(readEnvFile);
  const assignments = [...new Map(all.map((one) => [one.name, one])).values()].map((one) => {
    const rivals = one.name === "DATABASE_URL" ? [one.name, "PGDATABASE"] : [one.name];
    return { ...one, beatenBy: rivals.find((name) => process.env[name]) };
  });
  for (const assignment of assignments.filter(({ beatenBy }) => !beatenBy)) {
    checkValue(assignment);
    process.env[assignment.name] = assignment.value;
  }
  return assignments;
}
