import { setTimeout } from "node:timers/promises";
import { seeded } from "../support/random.ts";

/** Faults without end, shuffled in rounds. A round has each kind once, and then the rest of its `weight`. */
function* shuffled(kinds, random) {
  const extras = kinds.flatMap((kind) => Array((kind.weight ?? 1) - 1).fill(kind));
  for (;;) {
    for (const deck of [[...kinds], [...extras]]) {
      while (deck.length > 0) yield deck.splice(random(deck.length), 1)[0];
    }
  }
}

/**
 * Deals `count` faults as the writing goes on, and resolves to how many of each once all are over. They overlap,
 * except that those of one `lane` take turns. One that throws is given to `fail`.
 */
export async function deal(kinds, { count, seed, progress, signal, fail }) {
  const random = seeded(seed);
  const deck = shuffled(kinds, random);
  const dealt = Object.fromEntries(kinds.map(({ name }) => [name, 0]));
  const lanes = new Map();
  for (let n = 0; n < count; n++) {
    await progress.nextFault();
    await setTimeout(1000 + random(1500), undefined, { signal });
    const { name, lane = n, strike } = deck.next().value;
    dealt[name]++;
    progress.faults++;
    // Its own numbers, so that the seed fixes what it does whatever it overlaps with.
    const turn = Promise.resolve(lanes.get(lane)).then(() => strike(seeded(`${seed}/${n}`)));
    lanes.set(lane, turn.catch(fail));
  }
  await Promise.all(lanes.values());
  return dealt;
}
