import { isObject } from "../../core/common/check.ts";
import { cannotSet, plainSetters } from "../engine/setters.ts";
import type { Setter } from "../engine/writer.ts";

/** The column has whole objects and the parameter their names, so `labels || '["bug"]'` gives some of each. */
const names =
  (column: string, field: string): Setter =>
  (value) => {
    const list = value ?? [];
    const given = Array.isArray(list) ? list.map((item) => (isObject(item) ? item[field] : item)) : undefined;
    if (!given?.every((name): name is string => typeof name === "string" && name !== ""))
      throw cannotSet(column, `must be a JSON list, of ${field}s or of objects that have a "${field}".`);
    // GitHub ignores their case, and a lost update is known by a list with no repeats.
    const lower = given.map((name) => name.toLowerCase());
    return { [column]: given.filter((name, at) => lower.indexOf(name.toLowerCase()) === at) };
  };

const stateReason: Setter = (value, _was, rows) => {
  if (rows && rows.before.state !== rows.after.state) return { state_reason: value };
  throw cannotSet("state_reason", 'is ignored by GitHub unless "state" changes too. Set both at once.');
};

const plain = (params: Record<string, string>): Record<string, Setter> => plainSetters("GitHub", params);

const ISSUE: Record<string, Setter> = {
  ...plain({ title: "title" }),
  body: (body) => ({ body }),
  labels: names("labels", "name"),
  assignees: names("assignees", "login"),
};
const PULL_REQUEST: Record<string, Setter> = {
  ...plain({ title: "title", base_ref: "base", maintainer_can_modify: "maintainer_can_modify" }),
  // Unlike an issue's, it is not documented to take null.
  body: (body) => ({ body: body ?? "" }),
};

const SETTERS: Record<string, Record<"create" | "update", Record<string, Setter>>> = {
  issue: {
    create: { ...plain({ repository: "repository" }), ...ISSUE },
    update: { ...ISSUE, ...plain({ state: "state" }), state_reason: stateReason },
  },
  pull_request: {
    create: { ...plain({ repository: "repository", head_ref: "head", draft: "draft" }), ...PULL_REQUEST },
    update: { ...PULL_REQUEST, ...plain({ state: "state" }) },
  },
};

export const settersOf = (collection: string, op: "create" | "update"): Record<string, Setter> =>
  SETTERS[collection]?.[op] ?? {};
