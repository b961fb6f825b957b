// Each export's TSDoc is at its definition. Everything here is promised to later releases.

// Writing handlers

export type { Context, Handler, Op, Queryable, RowEvent, Tables } from "./handler/define.ts";
export { defineHandler } from "./handler/define.ts";
export { PermanentError, RetryAfterError } from "./handler/outcomes.ts";
export type {} from "./providers/tables.ts";
export { generateTypes } from "./types/generate.ts";

// Setting up and running

export { type Config, defineConfig, type Source } from "./config.ts";
export { install } from "./control/install.ts";
export { runOnce, startWorker, type Worker } from "./control/worker.ts";
export { RowcallError } from "./errors.ts";
export { uninstall } from "./install/uninstall.ts";

// Sources

export { removeSource } from "./control/remove-source.ts";
export { sync } from "./control/sync.ts";
export { webhookReceiver } from "./http/webhooks.ts";
export { RefusedError } from "./sources/failures.ts";
export { mutate } from "./sources/mutate/mutate.ts";

// Operating

export { backfill } from "./control/backfill.ts";
export { type DeadLetter, discardDeadLetters, listDeadLetters, retryDeadLetters } from "./control/dead.ts";
export { doctor } from "./control/doctor.ts";
export { pause, resume } from "./control/pause.ts";
export { replay } from "./control/replay.ts";
export { removeHandler, renameHandler } from "./control/retire.ts";
export { status } from "./control/status.ts";
