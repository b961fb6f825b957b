import { Validator } from "@cfworker/json-schema";
import type { AnyRow } from "../../src/core/handler/define.ts";
import { stop } from "./stop.ts";

/** The part of standardschema.dev that is used. */
interface StandardSchema {
  "~standard": {
    validate(
      value: unknown,
    ): Promise<{ issues?: { message: string; path?: (PropertyKey | { key: PropertyKey })[] }[] }>;
  };
}

async function problemsOf(schema: object, record: AnyRow): Promise<[field: string, message: string][]> {
  if ("~standard" in schema) {
    const { issues = [] } = await (schema as StandardSchema)["~standard"].validate(record);
    return issues.map(({ path = [], message }) => [
      path.map((part) => String(typeof part === "object" ? part.key : part)).join("."),
      message,
    ]);
  }
  const { errors } = new Validator(schema, "2020-12", false).validate(JSON.parse(JSON.stringify(record)));
  // Its own messages quote the value, which must stay out of the logs.
  return errors
    .filter(({ keyword }) => keyword !== "properties")
    .map(({ instanceLocation, keyword, error }) => [
      decodeURI(instanceLocation.slice(2)).replaceAll("/", "."),
      keyword === "required" ? error : `fails "${keyword}"`,
    ]);
}

/** Throws a permanent error that names each invalid field. */
export async function validate(schema: object | undefined, record: AnyRow): Promise<void> {
  const problems = schema ? await problemsOf(schema, record) : [];
  if (problems.length === 0) return;
  const list = problems.map(([field, message]) => (field ? `${field}: ${message}` : message)).join("; ");
  throw stop("invalid_record", `The record is invalid, so it was not synced. ${list}`);
}
