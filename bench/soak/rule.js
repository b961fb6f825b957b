import { figure, median } from "../stats.js";

const peak = (values) => Math.max(...values);

/**
 * For each kind of figure: which value stands for several minutes, and by what share plus what amount that may rise.
 * Pruning and autovacuum make a sawtooth, so its peaks are compared. One slow minute does not move a median.
 */
const KINDS = {
  file: { typical: peak, share: 0.15, amount: 1, comesBack: false },
  rows: { typical: peak, share: 0.25, amount: 1000, comesBack: true },
  memory: { typical: median, share: 0.15, amount: 5, comesBack: true },
  latency: { typical: median, share: 0.5, amount: 5, comesBack: true },
};

/**
 * The ways in which a figure did not level off, given its values in two stretches: `before` the open transaction and
 * `after` it. In each, the second half may be only a little above the first. The last half may also be only a little
 * above the last one before the transaction, except for a file, which does not shrink. A file's free space can hide
 * a leak, which is why rows are counted too. Files and memory are in MB, and latency is in ms.
 */
export function rises(kind, { before, after }) {
  const { typical, share, amount, comesBack } = KINDS[kind];
  const halves = (values) =>
    [values.slice(0, values.length >> 1), values.slice(values.length >> 1)].map(typical);
  const [first, second] = [halves(before), halves(after)];
  const comparisons = [
    ["before the open transaction", ...first],
    ["after the open transaction", ...second],
    ...(comesBack ? [["across the open transaction", first[1], second[1]]] : []),
  ];
  // Written so that a missing value fails.
  return comparisons
    .filter(([, from, to]) => !(to <= from * (1 + share) + amount))
    .map(([when, from, to]) => `rose from ${figure(from)} to ${figure(to)} ${when}`);
}
