// What `rowcall dead` and `rowcall retries` share: their arguments, and how they print an event.
import { inspect } from "node:util";
import { type Command, InvalidArgumentError } from "commander";
import {
  type FailedEvent,
  type Filter,
  isId,
  type Page,
  type Selection,
} from "../../commands/failed-events.ts";
import { settingsOf, wholeNumberFlag } from "./command.ts";
import { print } from "./output.ts";

export interface ListFlags extends Page {
  handler?: string;
  json?: boolean;
  limit: number;
}

function choosing(group: Command, name: string, description: string, idsAre: string): Command {
  const collectId = (text: string, earlier: string[] = []): string[] => {
    if (isId(text)) return [...earlier, text];
    throw new InvalidArgumentError(`An id is a number, as \`rowcall ${group.name()} list\` shows.`);
  };
  return group
    .command(name)
    .description(description)
    .argument("[id...]", idsAre, collectId)
    .option("--handler <name>", "those of one handler")
    .option("--all", "all of them");
}

/** Adds `list` to a group. Ids that were asked for are all shown, whatever the limit. */
export function addList(
  group: Command,
  { description, idsAre }: { description: string; idsAre: string },
  list: (options: Selection & Page, flags: ListFlags) => Promise<void>,
): void {
  choosing(group, "list", description, idsAre)
    .option("--limit <count>", "show this many", wholeNumberFlag(1, 1_000_000), 100)
    .option("--after <id>", "start after this id")
    .option("--json", "print JSON, with rows and errors")
    .action(async (given: string[], flags: ListFlags, command: Command) => {
      const { handler, all, limit, after } = flags;
      const ids = given.length > 0 ? given : undefined;
      await list({ ...(await settingsOf(command)), ids, handler, after, limit, all: all || !!ids }, flags);
    });
}

/** Adds a command that changes some of them, and so must be told which. */
export function addChange(
  group: Command,
  {
    name,
    verb = name,
    description,
    idsAre,
  }: { name: string; verb?: string; description: string; idsAre: string },
  change: (options: Selection) => Promise<void>,
): void {
  choosing(group, name, description, idsAre).action(
    async (ids: string[], { handler, all }: Filter & Page, command: Command) => {
      if (ids.length === 0 && !handler && !all)
        command.error(`Say which to ${verb}: give ids, --handler NAME or --all.`);
      await change({ ...(await settingsOf(command)), ids: ids.length > 0 ? ids : undefined, handler, all });
    },
  );
}

export function printInFull(
  title: string,
  { handler, event, errors }: FailedEvent,
  note: string | false,
): void {
  print(
    `${title} of ${handler}: ${event.op} on ${event.table}, event ${event.id}, at ${event.at.toISOString()}`,
  );
  if (note) print(note);
  print(`row: ${inspect(event.row, { depth: 6 })}`);
  if (event.old) print(`old: ${inspect(event.old, { depth: 6 })}`);
  for (const { attempt, at, message } of errors)
    print(`attempt ${attempt} at ${at.toISOString()}: ${message}`);
  print(errors.at(-1)?.stack ?? "");
}

export const toSecond = (time: Date): string => time.toISOString().replace(/\.\d+/, "");

export function lastError({ errors }: FailedEvent): string {
  const text = errors.at(-1)?.message ?? "";
  return text.length > 100 ? `${text.slice(0, 99)}…` : text;
}

/** What follows a list's table. */
export function printFooter(
  group: string,
  listed: readonly { id: string }[],
  { all, limit }: ListFlags,
): void {
  const more = !all && listed.length >= limit ? ` For more, add --after ${listed.at(-1)?.id}.` : "";
  print(`\n\`rowcall ${group} list ID\` shows the row and every error.${more}`);
}
