import type { Command } from "commander";
import { firstMissing, type Page, type Selection } from "../../commands/failed-events.ts";
import { listRetries, noSuchRetry, type Retry, retryNow, skipRetries } from "../../commands/retries.ts";
import {
  addChange,
  addList,
  type ListFlags,
  lastError,
  printFooter,
  printInFull,
  toSecond,
} from "../support/failed-events.ts";
import { count, duration, print, printJson, printTable } from "../support/output.ts";

const retries = (n: number): string => count(n, "retry", "retries");

function nextAttempt({ state, nextAttemptAt }: Retry): string {
  if (!nextAttemptAt) return state === "held" ? "after its key's earlier events" : state.replace("_", " ");
  const seconds = (nextAttemptAt.getTime() - Date.now()) / 1000;
  return `${toSecond(nextAttemptAt)} (${seconds > 0 ? `in ${duration(seconds)}` : "due"})`;
}

async function list(options: Selection & Page, flags: ListFlags): Promise<void> {
  const listed = await listRetries(options);
  const missing = firstMissing(options.ids, listed);
  if (missing) throw noSuchRetry(missing, options.handler);
  if (flags.json) return printJson(listed);
  if (options.ids) {
    for (const retry of listed)
      printInFull(
        "Retry",
        retry,
        `Next attempt: ${nextAttempt(retry)}, with ${count(retry.eventsBehind, "event")} behind it.`,
      );
    return;
  }
  if (listed.length === 0) return print("There are no retries.");

  printTable(
    ["ID", "HANDLER", "OP", "ATTEMPTS", "NEXT ATTEMPT", "BEHIND", "LAST ERROR"],
    listed.map((retry) => {
      const { id, handler, event, attempts, eventsBehind } = retry;
      return [id, handler, event.op, attempts, nextAttempt(retry), eventsBehind, lastError(retry)];
    }),
  );
  printFooter("retries", listed, flags);
}

async function skip(options: Selection): Promise<void> {
  const skipped = await skipRetries(options);
  print(`Skipped ${retries(skipped)}.${skipped > 0 ? " See `rowcall dead list`." : ""}`);
  if (!options.ids && (await listRetries({ ...options, all: false, limit: 1 })).length > 0)
    print("Some are left, such as those that were running. `rowcall retries list` shows them.");
}

export function addRetries(program: Command): void {
  const group = program
    .command("retries")
    .description("list failed events that will be tried again, run them now or skip them");
  const idsAre = "event ids";
  addList(
    group,
    { description: "list retries, or show the given ones with their rows and errors", idsAre },
    list,
  );
  addChange(
    group,
    { name: "now", verb: "retry now", description: "make retries due now", idsAre },
    async (options) => print(`Made ${retries(await retryNow(options))} due now.`),
  );
  addChange(group, { name: "skip", description: "make dead letters of retries", idsAre }, skip);
}
