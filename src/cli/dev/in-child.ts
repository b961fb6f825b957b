import type { WorkerCore } from "../../core/6-worker/worker.ts";
import { ignore, messageOf } from "../../core/common/errors.ts";
import type { Settings } from "../support/settings.ts";
import { DEV_VARIABLE, type Message } from "./child.ts";
import { databaseLabel } from "./connection.ts";
import { retryWaitingEvents } from "./retry.ts";
import { printOverPrompt } from "./terminal.ts";

/** Node's ten frames can all be a library's. */
const STACK_FRAMES = 50;

/** What `rowcall run` does besides when `dev` has started it. It returns what to call with the worker, if so. */
export function joinDev(settings: Settings): ((worker: WorkerCore) => void) | undefined {
  const theirs = process.env[DEV_VARIABLE];
  if (theirs === undefined || !process.send) return undefined;
  const { logger } = settings;
  Error.stackTraceLimit = Math.max(Error.stackTraceLimit, STACK_FRAMES);

  const redraw = setTimeout(
    () => process.connected && process.send?.("printed" satisfies Message, ignore),
    20,
  );
  if (process.stdout.isTTY) printOverPrompt(() => redraw.refresh());

  const ours = databaseLabel(settings);
  if (ours && ours !== theirs) {
    logger.warn(
      { code: "database_changed" },
      `The handlers now run on ${ours}, but the SQL prompt, schema.sql and the row types do not. Start \`rowcall dev\` again.`,
    );
  }
  return (worker) =>
    process.on("message", (message: Message) => {
      if (message !== "retry") return;
      retryWaitingEvents(worker).catch((error) => {
        if (!worker.context.stopping.aborted)
          logger.warn(`The waiting events were not retried early: ${messageOf(error)}`);
      });
    });
}
