import { inspect } from "node:util";
import { type Command, InvalidArgumentError } from "commander";
import {
  type DeadLetter,
  discardDeadLetters,
  isId,
  listDeadLetters,
  retryDeadLetters,
} from "../../commands/dead.ts";
import { RowcallError } from "../../core/common/errors.ts";
import { settingsOf, wholeNumberFlag } from "../support/command.ts";
import { count, print, printJson, printTable } from "../support/output.ts";

interface Flags {
  handler?: string;
  all?: boolean;
  json?: boolean;
  limit: number;
  after?: string;
}

function collectId(text: string, earlier: string[] = []): string[] {
  if (!isId(text)) throw new InvalidArgumentError("An id is a number, as `rowcall dead list` shows.");
  return [...earlier, text];
}

function printInFull({ id, handler, event, errors, holdsKey }: DeadLetter): void {
  print(
    `Dead letter ${id} of ${handler}: ${event.op} on ${event.table}, event ${event.id}, at ${event.at.toISOString()}`,
  );
  if (holdsKey) print("Later events with its key are waiting for it.");
  print(`row: ${inspect(event.row, { depth: 6 })}`);
  if (event.old) print(`old: ${inspect(event.old, { depth: 6 })}`);
  for (const { attempt, at, message } of errors)
    print(`attempt ${attempt} at ${at.toISOString()}: ${message}`);
  print(errors.at(-1)?.stack ?? "");
}

async function list(
  ids: string[],
  { handler, all, json, limit, after }: Flags,
  command: Command,
): Promise<void> {
  const filter = { ids: ids.length > 0 ? ids : undefined, handler, after, limit: all ? 1_000_000 : limit };
  const letters = await listDeadLetters({ ...(await settingsOf(command)), ...filter });
  const missing = ids.find((id) => !letters.some((letter) => BigInt(letter.id) === BigInt(id)));
  if (missing) {
    throw new RowcallError(
      "no_such_dead_letter",
      `There is no dead letter ${missing}. \`rowcall dead list\` shows their ids.`,
    );
  }
  if (json) return printJson(letters);
  if (ids.length > 0) return letters.forEach(printInFull);
  if (letters.length === 0) return print("There are no dead letters.");

  const brief = (text = ""): string => (text.length > 100 ? `${text.slice(0, 99)}…` : text);
  printTable(
    ["ID", "HANDLER", "EVENT", "OP", "ATTEMPTS", "DIED", "LAST ERROR"],
    letters.map(({ id, handler, event, diedAt, errors }) => [
      id,
      handler,
      event.id,
      event.op,
      event.attempt,
      `${diedAt.toISOString().slice(0, 19)}Z`,
      brief(errors.at(-1)?.message),
    ]),
  );
  const more = letters.length === filter.limit ? ` For more, add --after ${letters.at(-1)?.id}.` : "";
  print(`\n\`rowcall dead list ID\` shows the row and every error.${more}`);
}

export function addDead(program: Command): void {
  const dead = program.command("dead").description("list, retry or discard dead letters");
  const subcommand = (name: string, description: string): Command =>
    dead
      .command(name)
      .description(description)
      .argument("[id...]", "dead letter ids", collectId)
      .option("--handler <name>", "those of one handler")
      .option("--all", "all of them");

  subcommand("list", "list dead letters, or show the given ones with their rows and errors")
    .option("--limit <count>", "show at most this many", wholeNumberFlag(1, 1_000_000), 100)
    .option("--after <id>", "start after this dead letter")
    .option("--json", "print JSON, with rows and errors")
    .action(list);

  for (const [name, description, act, done] of [
    ["retry", "give dead letters their attempts afresh", retryDeadLetters, "Queued %s for retry."],
    ["discard", "give up on dead letters for good", discardDeadLetters, "Discarded %s."],
  ] as const) {
    subcommand(name, description).action(async (ids: string[], { handler, all }: Flags, command: Command) => {
      if (ids.length === 0 && !handler && !all)
        command.error(`Say which to ${name}: give ids, --handler NAME or --all.`);
      const changed = await act({
        ...(await settingsOf(command)),
        ids: ids.length > 0 ? ids : undefined,
        handler,
        all,
      });
      print(done.replace("%s", count(changed, "dead letter")));
    });
  }
}
