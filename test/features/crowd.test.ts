import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { Crowd } from "../../src/core/2-wake/crowd.ts";

beforeEach(() => void vi.useFakeTimers({ toFake: ["performance"] }).advanceTimersByTime(1000));
afterEach(() => void vi.useRealTimers());

/** A second of commits at an even pace, which notify or are polled for as the crowd says. */
function write(crowd, perSecond, { writers = 4, tip = 0 } = {}) {
  for (let n = 1; n <= perSecond; n++) {
    vi.advanceTimersByTime(1000 / perSecond);
    if (crowd.present) crowd.polled(tip + n);
    else crowd.heard(n % writers);
  }
  return crowd.present;
}

test.each([
  [500, 0.4, false],
  [500, 2, true],
  [500, Infinity, true],
  [2000, 0.4, true],
  [100, 10, true],
  [30, 10, false],
])("%i commits a second that take %d ms are a crowd: %s", (perSecond, commitMs, expected) => {
  expect(write(new Crowd(() => commitMs), perSecond)).toBe(expected);
});

test("one writer is never a crowd, since it has no one to queue behind", () => {
  expect(write(new Crowd(() => 2), 2000, { writers: 1 })).toBe(false);
});

test("writers notify again once a burst gives way to a steady trickle", () => {
  const crowd = new Crowd(() => 0.4);
  expect([write(crowd, 2000), write(crowd, 500, { tip: 2000 })]).toEqual([true, false]);
});
