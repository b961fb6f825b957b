import type { Logger } from "pino";
import { Cursor } from "../3-dispatch/cursor.ts";
import { Dispatcher } from "../3-dispatch/dispatcher.ts";
import { JobSize } from "../3-dispatch/job-size.ts";
import type { Observer } from "../5-execute/job.ts";
import { Slots, type SlotsOptions } from "../5-execute/slots.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import type { Registration } from "../install/registry.ts";
import type { Lease } from "./lease.ts";

/** What all of a worker's handlers share. */
export interface Shared
  extends Pick<
    SlotsOptions,
    "database" | "sql" | "queue" | "shapes" | "outages" | "workerId" | "maxDepth" | "logger"
  > {
  lease: Lease;
}

/** One handler in one worker. */
export interface ServedHandler {
  handler: ResolvedHandler;
  /** With this worker's fingerprint, which may not be the registered one. */
  registration: Registration;
  dispatcher: Dispatcher;
  slots: Slots;
  logger: Logger;
  /** Whether another definition of it is installed, and if so whether that one's workers are gone. */
  definition: "current" | "replaced" | "abandoned";
}

export function serve(
  shared: Shared,
  handler: ResolvedHandler,
  registration: Registration,
  observer: Observer | undefined,
): ServedHandler {
  const jobSize = new JobSize(handler.batchSize);
  const logger = shared.logger.child({ handler: handler.name });
  const slots = new Slots({
    ...shared,
    handler,
    handlerId: registration.id,
    table: registration.table,
    logger,
    observer,
    jobSize,
    isQuiet: () => dispatcher.quiet,
    onQueued: () => dispatcher.wake("queue"),
    onJobEnded: () => dispatcher.jobEnded(),
  });
  const cursor = new Cursor(shared.sql, shared.shapes, registration);
  const dispatcher: Dispatcher = new Dispatcher({
    cursor,
    handler,
    jobSize,
    slots,
    onError: shared.outages.report,
  });
  return { handler, registration, dispatcher, slots, logger, definition: "current" };
}

/** Those that are neither paused nor replaced. */
export const active = (served: readonly ServedHandler[]): ServedHandler[] =>
  served.filter(({ slots }) => slots.open);
export const idsOf = (served: readonly ServedHandler[]): number[] =>
  served.map(({ registration }) => registration.id);
