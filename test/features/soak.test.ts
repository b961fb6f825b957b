import { expect, test } from "vitest";
import { rises } from "../../bench/soak/rule.js";

const steady = (value) => Array(10).fill(value);
const climbing = (from, step) => steady(from).map((value, n) => value + n * step);
const rose = (...whens) => whens.map((when) => expect.stringContaining(`${when} the open transaction`));

test("a sawtooth has levelled off, and so has a file that the open transaction left larger", () => {
  const sawtooth = [30, 45, 60, 30, 45, 60, 30, 45];
  expect(rises("file", { before: sawtooth, after: steady(200) })).toEqual([]);
});

test("growth is found in either stretch", () => {
  expect(rises("file", { before: climbing(60, 10), after: steady(200) })).toEqual(rose("before"));
  expect(rises("file", { before: steady(60), after: climbing(210, 10) })).toEqual(rose("after"));
});

test.each(["rows", "memory", "latency"])("%s must come back to the level that it had", (kind) => {
  expect(rises(kind, { before: steady(10_000), after: steady(20_000) })).toEqual(rose("across"));
});

test("one slow minute passes, and a worker that has stopped does not", () => {
  expect(rises("latency", { before: steady(10), after: [...steady(10), 900] })).toEqual([]);
  expect(rises("latency", { before: steady(10), after: steady(Number.NaN) })).toEqual(
    rose("after", "across"),
  );
});
