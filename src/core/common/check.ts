import { inspect } from "node:util";
import { didYouMean, RowcallError } from "./errors.ts";

/** What one option accepts. `fields` has the rules for its own options, if it is given as an object. */
export interface Rule {
  expected: string;
  test(value: unknown): boolean;
  fields?: Rules;
  required?: boolean;
  /** Whether a wrong value must stay out of the message. */
  hidden?: boolean;
}
export type Rules = Record<string, Rule>;

/** The longest delay that a Node timer can wait. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);
const isText = (value: unknown): value is string => typeof value === "string" && value.trim() !== "";

export const rule = {
  text: { expected: "a string that is not empty", test: isText },
  secret: { expected: "a string that is not empty", test: isText, hidden: true },
  url: {
    expected: "an http or https URL",
    test: (value) => isText(value) && /^https?:\/\//i.test(value) && URL.canParse(value),
    hidden: true,
  },
  flag: { expected: "true or false", test: (value) => typeof value === "boolean" },
  callable: { expected: "a function", test: (value) => typeof value === "function" },
  names: {
    expected: 'a list of column names, such as ["email"]',
    test: (value) => Array.isArray(value) && value.length > 0 && value.every(isText),
  },
} satisfies Rules;

export const required = (inner: Rule): Rule => ({ ...inner, required: true });

export const wholeNumber = (min: number, max: number): Rule => ({
  expected: `a whole number from ${min} to ${max}`,
  test: (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max,
});

export const oneOf = (...choices: string[]): Rule => ({
  expected: choices.map((choice) => `"${choice}"`).join(" or "),
  test: (value) => choices.includes(value as string),
});

export const objectOf = (fields: Rules): Rule => ({
  expected: `{ ${Object.keys(fields).join(", ")} }`,
  test: isObject,
  fields,
});

export const either = (first: Rule, second: Rule): Rule => ({
  expected: `${first.expected} or ${second.expected}`,
  test: (value) => first.test(value) || second.test(value),
  fields: first.fields ?? second.fields,
});

/** Throws at the first option that is unknown, missing or wrong. `where` starts the message. */
export function checkOptions(options: object, rules: Rules, where: string, path = ""): void {
  const fail = (problem: string): never => {
    throw new RowcallError("invalid_option", `${where}: ${problem}`);
  };
  const known = Object.keys(rules);
  for (const name of Object.keys(options)) {
    if (!Object.hasOwn(rules, name)) {
      fail(
        `unknown option "${path}${name}".${didYouMean(name, known) || ` The options are ${known.join(", ")}.`}`,
      );
    }
  }
  for (const [name, { expected, test, fields, required, hidden }] of Object.entries(rules)) {
    const value = (options as Record<string, unknown>)[name];
    if (value === undefined) {
      if (required) fail(`"${path}${name}" is missing. Give ${expected}.`);
    } else if (!test(value)) {
      // An object may hold secrets, as a pool or an SDK client does.
      const shown = isObject(value) ? "an object" : inspect(value, { depth: 0, maxStringLength: 40 });
      fail(`"${path}${name}" must be ${expected}${hidden && value !== "" ? "" : `, but it is ${shown}`}.`);
    } else if (fields && isObject(value)) {
      checkOptions(value, fields, where, `${path}${name}.`);
    }
  }
}
