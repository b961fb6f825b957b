import type { Logger } from "pino";

/** A wrapper such as npm passes on a Ctrl-C that the terminal has already sent, which is not a second one. */
const ECHO_MS = 1000;

/** Aborts at SIGTERM or SIGINT, or when `rowcall dev` lets go of this process. A second signal exits at once. */
export function stopSignal(log: Logger): AbortSignal {
  const controller = new AbortController();
  let firstAt = 0;
  for (const name of ["SIGTERM", "SIGINT"] as const) {
    process.on(name, () => {
      if (firstAt === 0) {
        firstAt = Date.now();
        // `rowcall dev` has said it already.
        if (!process.send) log.info(`${name}: finishing the running work. Send it again to exit at once.`);
        controller.abort();
      } else if (Date.now() - firstAt > ECHO_MS) {
        process.exit(name === "SIGINT" ? 130 : 143);
      }
    });
  }
  process.on("disconnect", () => controller.abort());
  // It may have let go while the config was loading.
  if (process.send && !process.connected) controller.abort();
  return controller.signal;
}
