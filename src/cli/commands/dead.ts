import type { Command } from "commander";
import { discardDeadLetters, listDeadLetters, retryDeadLetters } from "../../commands/dead.ts";
import { firstMissing, type Page, type Selection } from "../../commands/failed-events.ts";
import { RowcallError } from "../../core/common/errors.ts";
import {
  addChange,
  addList,
  type ListFlags,
  lastError,
  printFooter,
  printInFull,
  toSecond,
} from "../support/failed-events.ts";
import { count, print, printJson, printTable } from "../support/output.ts";

async function list(options: Selection & Page, flags: ListFlags): Promise<void> {
  const letters = await listDeadLetters(options);
  const missing = firstMissing(options.ids, letters);
  if (missing) {
    throw new RowcallError(
      "no_such_dead_letter",
      `There is no dead letter ${missing}. \`rowcall dead list\` shows their ids.`,
    );
  }
  if (flags.json) return printJson(letters);
  if (options.ids) {
    for (const letter of letters)
      printInFull(
        `Dead letter ${letter.id}`,
        letter,
        letter.holdsKey && "Later events with its key are waiting for it.",
      );
    return;
  }
  if (letters.length === 0) return print("There are no dead letters.");

  printTable(
    ["ID", "HANDLER", "EVENT", "OP", "ATTEMPTS", "DIED", "LAST ERROR"],
    letters.map((letter) => {
      const { id, handler, event, diedAt } = letter;
      return [id, handler, event.id, event.op, event.attempt, toSecond(diedAt), lastError(letter)];
    }),
  );
  printFooter("dead", letters, flags);
}

export function addDead(program: Command): void {
  const dead = program.command("dead").description("list, retry or discard dead letters");
  const idsAre = "dead letter ids";
  addList(
    dead,
    { description: "list dead letters, or show the given ones with their rows and errors", idsAre },
    list,
  );
  addChange(
    dead,
    { name: "retry", description: "give dead letters their attempts afresh", idsAre },
    async (options) => print(`Queued ${count(await retryDeadLetters(options), "dead letter")} for retry.`),
  );
  addChange(
    dead,
    { name: "discard", description: "give up on dead letters for good", idsAre },
    async (options) => print(`Discarded ${count(await discardDeadLetters(options), "dead letter")}.`),
  );
}
