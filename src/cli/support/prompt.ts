import { createInterface } from "node:readline";
import type pg from "pg";
import { messageOf } from "../../core/common/errors.ts";
import { withDatabase } from "../../core/database/database.ts";
import type { Config } from "../../project/config.ts";
import { print, printError, printTable } from "./output.ts";

const MAX_ROWS = 100;

function show({ command, rowCount, fields, rows }: pg.QueryArrayResult): void {
  const cells = rows
    .slice(0, MAX_ROWS)
    .map((row) => row.map((cell) => (typeof cell === "string" ? cell : JSON.stringify(cell))));
  if (fields.length > 0)
    printTable(
      fields.map(({ name }) => name),
      cells,
    );
  if (command) print(`${command} ${rowCount ?? ""}`);
}

/** Runs each line of standard input as SQL, all on one connection, so that transactions work. */
export async function sqlPrompt(config: Config, signal: AbortSignal): Promise<void> {
  print("Type SQL and press Enter to run it. Saving a file reloads the handlers.");
  await withDatabase(config, (database) =>
    database.withClient(async (client, discard) => {
      discard();
      for await (const text of createInterface({ input: process.stdin, signal })) {
        await client.query({ text, rowMode: "array" }).then(
          (results) => [results].flat().forEach(show),
          (error) => printError(messageOf(error)),
        );
      }
    }),
  );
}
