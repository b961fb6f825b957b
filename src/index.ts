// Writing handlers

// Setting up
export { type Config, defineConfig } from "./config.ts";
// Operating
export { backfill } from "./control/backfill.ts";
export { type DeadLetter, discardDeadLetters, listDeadLetters, retryDeadLetters } from "./control/dead.ts";
export { doctor } from "./control/doctor.ts";
export { pause, resume } from "./control/pause.ts";
export { replay } from "./control/replay.ts";
export { removeHandler, renameHandler } from "./control/retire.ts";
export { status } from "./control/status.ts";
export { RowcallError } from "./errors.ts";
export type { Context, Handler, HandlerOptions, Op, Queryable, RowEvent, Tables } from "./handler/define.ts";
export { defineHandler } from "./handler/define.ts";
export { PermanentError, RetryAfterError } from "./handler/outcomes.ts";
export { install } from "./install/install.ts";
export { uninstall } from "./install/uninstall.ts";
// Running
export { runOnce, startWorker, type Worker } from "./worker/worker.ts";
