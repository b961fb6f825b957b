import type { Key } from "./key.ts";

interface Keyed {
  key: Key;
}

export interface Limits {
  jobs: number;
  minJobSize: number;
  maxJobSize: number;
  /** Whether events of different keys may change places within a job. */
  interleave: boolean;
}

/** Every key's first event, then every key's second, and so on. A job saves its progress before a key repeats. */
function inRounds<Item extends Keyed>(items: Item[]): Item[] {
  const rounds: Item[][] = [];
  const seen = new Map<Key, number>();
  for (const item of items) {
    const round = item.key === null ? 0 : (seen.get(item.key) ?? 0);
    seen.set(item.key, round + 1);
    rounds[round] ??= [];
    rounds[round].push(item);
  }
  return rounds.flat();
}

/** Shares a page out among jobs. All of a key's events go, in order, into one job and then into `rest`. */
export function pack<Item extends Keyed>(
  items: readonly Item[],
  limits: Limits,
): { jobs: Item[][]; rest: Item[]; keys: { has(key: number): boolean }; repeats: boolean } {
  const count = Math.min(limits.jobs, Math.ceil(items.length / limits.minJobSize));
  const jobs = Array.from({ length: count }, (): Item[] => []);
  const rest: Item[] = [];
  const placed = new Map<number, Item[]>();
  let turn = 0;
  let repeats = false;

  for (const item of items) {
    let job = item.key === null ? undefined : placed.get(item.key);
    if (job) {
      repeats = true;
    } else {
      job = jobs[turn++ % count] as Item[];
      if (item.key !== null) placed.set(item.key, job);
    }
    (job.length < limits.maxJobSize ? job : rest).push(item);
  }
  const used = jobs.filter((job) => job.length > 0);
  return { jobs: repeats && limits.interleave ? used.map(inRounds) : used, rest, keys: placed, repeats };
}
