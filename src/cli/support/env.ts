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

/** Adds the variables in ./.env to the environment, except those that are set already. */
export function loadDotEnv(): void {
  if (!existsSync(".env") || statSync(".env").isDirectory()) return;
  const namedAlready = Boolean(process.env.PGDATABASE);
  const text = readText(".env");
  // dotenv would pass over such a line.
  if (/^[^#=\r\n]*\ufffd[^#=\r\n]*=/m.test(text))
    throw new RowcallError("invalid_env", ".env: a name is not valid UTF-8. Save the file as UTF-8.");
  for (const [name, value] of Object.entries(dotenv.parse(text))) {
    if (process.env[name] || (name === "DATABASE_URL" && namedAlready)) continue;
    if (value.includes("\ufffd")) {
      throw new RowcallError(
        "invalid_env",
        `.env: the value of ${name} is not valid UTF-8. Save the file as UTF-8.`,
      );
    }
    if (/^[“”„‘’‚«»].*[“”‘’«»"']$|^["'].*[“”‘’]$/.test(value)) {
      throw new RowcallError(
        "invalid_env",
        `.env: the value of ${name} is in curly quotes. Use straight ones, or none.`,
      );
    }
    process.env[name] = value;
  }
}
