import type { WorkerCore } from "../../core/6-worker/worker.ts";
import { ignore, messageOf } from "../../core/common/errors.ts";
import { onImport } from "../../project/loader/imported.ts";
import type { Settings } from "../support/settings.ts";
import { DEV_VARIABLE, type Message } from "./child.ts";
import { databaseLabel } from "./connection.ts";
import { retryWaitingEvents } from "./retry.ts";
import { printOverPrompt } from "./terminal.ts";

/** Node's ten frames can all be a library's. */
const STACK_FRAMES = 50;

const tellDev = (message: Message): void => void (process.connected && process.send?.(message, ignore));

/** What `rowcall run` does first, if `dev` has started it. It then returns what to call once there is a worker. */
export function joinDev(): typeof serveDev | undefined {
  if (process.env[DEV_VARIABLE] === undefined || !process.send) return undefined;
  Error.stackTraceLimit = Math.max(Error.stackTraceLimit, STACK_FRAMES);
  onImport((imported) => tellDev({ imported }));
  const redraw = setTimeout(() => tellDev("printed"), 20);
  if (process.stdout.isTTY) printOverPrompt(() => redraw.refresh());
  return serveDev;
}

function serveDev(worker: WorkerCore, settings: Settings): void {
  const { logger } = settings;
  const ours = databaseLabel(settings);
  if (ours && ours !== process.env[DEV_VARIABLE]) {
    logger.warn(
      { code: "database_changed" },
      `The handlers now run on ${ours}, but the SQL prompt, schema.sql and the row types do not. Start \`rowcall dev\` again.`,
    );
  }
  process.on("message", (message: Message) => {
    if (message !== "retry") return;
    retryWaitingEvents(worker).catch((error) => {
      if (!worker.context.stopping.aborted)
        logger.warn(`The waiting events were not retried early: ${messageOf(error)}`);
    });
  });
}
