import { stripVTControlCharacters } from "node:util";
import { expect, test } from "vitest";
import { createLogger } from "../src/core/common/logger.ts";

function logTo(isTTY, message) {
  let written = "";
  const write = (text) => {
    written += text;
  };
  createLogger("info", { isTTY, write }).child({ handler: "welcome" }).info(message);
  return written;
}

test("logs are readable on a terminal and JSON elsewhere", () => {
  expect(stripVTControlCharacters(logTo(true, "hello"))).toMatch(/INFO.* welcome: hello\n$/);
  expect(JSON.parse(logTo(false, "hello"))).toMatchObject({ handler: "welcome", msg: "hello" });
});

test("text from a row cannot drive the terminal", () => {
  expect(logTo(true, "\x1b[2J")).toContain("\\u001b[2J");
});
