type Json = string | number | boolean | null | Json[] | { [key: string]: Json };
/** What JSON has no place for. It is left out of an object, and is null in an array. */
// biome-ignore lint/suspicious/noConfusingVoidType: a function that returns nothing gives this
type Unwritten = void | symbol | ((...args: never[]) => unknown);

/** What a value is after `JSON.stringify` and `JSON.parse`. `Missing` is what becomes of one that is not written. */
export type AsJson<Value, Missing = undefined> = unknown extends Value
  ? Value
  : Value extends Json
    ? Value
    : Value extends { toJSON(): infer Written }
      ? AsJson<Written, Missing>
      : Value extends Unwritten
        ? Missing
        : Value extends ReadonlyMap<unknown, unknown> | ReadonlySet<unknown> | RegExp
          ? Record<string, never>
          : Value extends readonly unknown[]
            ? { -readonly [At in keyof Value]: AsJson<Value[At], null> }
            : Value extends object
              ? { [Name in keyof Value as WrittenName<Name, Value[Name]>]: AsJson<Value[Name]> }
              : never;
type WrittenName<Name, Value> = Name extends symbol
  ? never
  : unknown extends Value
    ? Name
    : [Value] extends [Unwritten]
      ? never
      : Name;
