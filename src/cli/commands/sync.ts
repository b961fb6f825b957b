import type { Command } from "commander";
import { removeSource } from "../../commands/remove-source.ts";
import { sync } from "../../commands/sync.ts";
import { settingsOf } from "../support/command.ts";
import { count, Progress, print, printError, printTable } from "../support/output.ts";

export function addSync(program: Command): void {
  program
    .command("sync")
    .description("run one pass of the sources: catch up, and import or reconcile")
    .argument("[source]")
    .argument("[collection]")
    .option("--id <id>", "fetch just this object")
    .option("--no-install", "change no schema or trigger")
    .action(
      async (
        source: string | undefined,
        collection: string | undefined,
        flags: { id?: string; install: boolean },
        command: Command,
      ) => {
        const progress = new Progress();
        const results = await sync({
          ...(await settingsOf(command)),
          ...flags,
          source,
          collection,
          onProgress: (at) => progress.show(`${at.source} ${at.collection}: ${count(at.seen, "object")}`),
        }).finally(() => progress.end());
        printTable(
          ["SOURCE", "COLLECTION", "SEEN", "CHANGED", ""],
          results.map(({ source, collection, seen, changed, error }) => [
            source,
            collection,
            seen,
            changed,
            error ? "failed" : "",
          ]),
        );
        const problems = new Set(
          results.flatMap(({ source, error }) => (error ? [`${source}: ${error}`] : [])),
        );
        for (const problem of problems) printError(problem);
        if (problems.size > 0) process.exitCode = 1;
      },
    );
}

export function addSource(program: Command): void {
  program
    .command("source")
    .description("remove a source")
    .command("remove")
    .description("delete one account's rows from the synced tables, and forget its source")
    .argument("<source>", "its name, or the account's id")
    .option("--dry-run", "only count the rows")
    .action(async (source: string, { dryRun }: { dryRun?: boolean }, command: Command) => {
      const tables = Object.entries(
        await removeSource(source, { ...(await settingsOf(command)), dryRun }),
      ).filter(([, rows]) => rows > 0);
      if (tables.length > 0) printTable(["TABLE", "ROWS"], tables);
      print(
        `${dryRun ? "Would remove" : "Removed"} ${source} and ${count(
          tables.reduce((sum, [, rows]) => sum + rows, 0),
          "row",
        )}.`,
      );
    });
}
