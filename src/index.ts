// Each export's TSDoc is at its definition. Everything here is promised to later releases.

// Writing handlers

export { generateTypes } from "./commands/types/generate.ts";
export type {
  Context,
  Handler,
  Op,
  QualifiedNames,
  Queryable,
  RowEvent,
  Tables,
} from "./core/handler/define.ts";
export { defineHandler } from "./core/handler/define.ts";
export type { Hooks } from "./core/handler/hooks.ts";
export { PermanentError, RetryAfterError } from "./core/handler/outcomes.ts";
export type {} from "./sources/synced-tables.ts";

// Setting up and running

export { install } from "./commands/install.ts";
export { uninstall } from "./commands/uninstall.ts";
export { RowcallError } from "./core/common/errors.ts";
export { type Config, defineConfig, type Source } from "./project/config.ts";
export { runOnce, startWorker, type Worker } from "./start/worker.ts";

// Sources

export { removeSource } from "./commands/remove-source.ts";
export { claimSource, disownSource } from "./commands/source-home.ts";
export { sync } from "./commands/sync.ts";
export { webhookReceiver } from "./servers/webhooks.ts";
export { RefusedError } from "./sources/engine/failures.ts";
export { mutate } from "./sources/mutate/mutate.ts";

// Operating

export { backfill } from "./commands/backfill.ts";
export { type DeadLetter, discardDeadLetters, listDeadLetters, retryDeadLetters } from "./commands/dead.ts";
export { doctor } from "./commands/doctor.ts";
export { pause, resume } from "./commands/pause.ts";
export { replay } from "./commands/replay.ts";
export { removeHandler, renameHandler } from "./commands/retire.ts";
export { listRetries, type Retry, retryNow, skipRetries } from "./commands/retries.ts";
export { status } from "./commands/status.ts";
