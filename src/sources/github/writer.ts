import { pickByLikeness, unclaimed } from "../engine/likeness.ts";
import type { Data, Writer } from "../engine/provider.ts";
import { SKEW_MS } from "../engine/versions.ts";
import { type Numbered, notFound } from "./numbered.ts";
import { stamped } from "./objects.ts";
import type { Repositories } from "./repositories.ts";
import type { GitHubRest } from "./rest.ts";
import { settersOf } from "./setters.ts";
import type { GitHubRow } from "./tables.ts";

interface IssueFields {
  title?: string;
  body?: string | null;
  labels?: readonly string[];
  assignees?: readonly string[];
  /** Its number. */
  milestone?: number | null;
  type?: string | null;
}

interface PullRequestFields {
  title?: string;
  body?: string;
  base?: string;
  maintainer_can_modify?: boolean;
}

type State = { state?: "open" | "closed" };
/** `repository` is "owner/name". */
type New = { repository: string; title: string };

export interface GitHubWrites {
  pull_request: {
    row: GitHubRow<"pull_request">;
    create: PullRequestFields & New & { head: string; base: string; head_repo?: string; draft?: boolean };
    update: PullRequestFields & State;
  };
  issue: {
    row: GitHubRow<"issue">;
    create: IssueFields & New;
    update: IssueFields &
      State & { state_reason?: "completed" | "not_planned" | "duplicate" | "reopened" | null };
  };
}

const textOf = (value: unknown): string =>
  String(value ?? "")
    .replaceAll("\r", "")
    .trim();
const same = (field: string, params: Data, data: Data): boolean =>
  textOf(params[field]) === textOf(data[field]);

/** A head in a fork is written "owner:branch". An issue has no branches. */
const isSamePlace = ({ repository, head, base }: Data, data: Data): boolean =>
  textOf(repository).toLowerCase() === data.repository.toLowerCase() &&
  head?.split(":").at(-1) === data.head?.ref &&
  base === data.base?.ref;
const isAlike = (params: Data, data: Data): boolean =>
  isSamePlace(params, data) && same("title", params, data) && same("body", params, data);
/** A bot may have edited the one or the other by now. */
const isSimilar = (params: Data, data: Data): boolean =>
  isSamePlace(params, data) &&
  (same("title", params, data) || (textOf(params.body) !== "" && same("body", params, data)));

/** A parameter names a label, a person, a milestone or a branch, and the object has the whole of it. */
function namesOf(value: unknown): string {
  const nameOf = (one: Data): unknown => one?.login ?? one?.ref ?? one?.number ?? one?.name ?? one;
  return Array.isArray(value)
    ? value.map(namesOf).sort().join("\n").toLowerCase()
    : textOf(nameOf(value as Data));
}

export function writerOf(
  rest: GitHubRest,
  repositories: Repositories,
  kinds: Record<string, Numbered>,
): Writer {
  return {
    ops: { pull_request: ["create", "update"], issue: ["create", "update"] },
    setters: async (_api, collection, op) => settersOf(collection, op),
    remembersMs: 0,
    isApplied: (params, data) =>
      Object.keys(params).every((field) => namesOf(params[field]) === namesOf(data[field])),

    async send(api, { collection, id, params: { repository: given, ...body } = {}, known }) {
      const kind = kinds[collection] as Numbered;
      // By now its number may lead to another issue, in another repository.
      const current = id === undefined ? undefined : await kind.fetch(api, id, known);
      if (id !== undefined && !current)
        throw notFound(`The issue ${id} has been deleted, or moved to another repository.`);
      const repository = repositories.require(current?.repository ?? given);
      // Asked first, since nothing may fail between a write and the record of it.
      const repositoryId = await repositories.idOf(api, repository);
      const route = current
        ? `PATCH ${kind.path(repository)}/${current.number}`
        : `POST ${kind.path(repository)}`;
      return stamped((await rest.send(api, route, body)).data, repository, repositoryId);
    },

    async find(api, { collection, params = {} }, lost) {
      const made = await (kinds[collection] as Numbered).createdSince(
        api,
        repositories.require(params.repository),
        lost.sentMs - SKEW_MS,
      );
      const similar = new Map(
        made.filter((data) => isSimilar(params, data)).map((data) => [String(data.id), data]),
      );
      const ids = await unclaimed([...similar.keys()], lost);
      return pickByLikeness(new Map([...similar].filter(([id]) => ids.includes(id))), params, lost, isAlike);
    },
  };
}
