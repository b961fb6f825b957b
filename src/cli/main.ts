#!/usr/bin/env node
import { codeOf, messageOf } from "../core/common/errors.ts";
import { program } from "./program.ts";
import { withOrigin } from "./support/command.ts";
import { printError } from "./support/output.ts";

// A reader such as `head` may close the pipe early, which is no failure of the command.
process.stdout.on("error", (error) => {
  if (codeOf(error) !== "EPIPE") throw error;
});

try {
  await program.parseAsync();
} catch (error) {
  // An error with no code is a bug, and its stack is the useful part.
  const code = codeOf(error);
  printError(code ? withOrigin(code, messageOf(error)) : ((error as Error)?.stack ?? messageOf(error)));
  process.exitCode = 1;
}
// A handler's file may have left timers or sockets open, so exit as soon as the output has been written.
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write("", done))),
);
process.exit();
