// The process in which one contender runs. It counts rows, and answers the benchmark's questions.
import { CONTENDERS } from "./contenders.js";
import { now } from "./stats.js";

const [name, url, options] = JSON.parse(process.argv[2]);
const contender = CONTENDERS[name];
await contender.load?.();

const seen = new Uint8Array(4_000_000);
const latestOfKey = new Map();
const state = { count: 0, repeated: 0, disordered: 0, startedAt: 0, lastAt: 0 };
const latencies = [];

function onRow({ id, key, sent }, handler = 0) {
  const place = id * (options.handlers ?? 1) + handler;
  state.lastAt = now();
  if (sent) latencies.push(state.lastAt - sent);
  if (seen[place]) state.repeated++;
  else state.count++;
  seen[place] = 1;
  if (!options.checkOrder) return;
  if (latestOfKey.get(key) > id) state.disordered++;
  latestOfKey.set(key, id);
}

const answers = {
  async start() {
    state.startedAt = now();
    await contender.run(url, onRow, options);
  },
  state: () => state,
  latencies: () => latencies.splice(0),
  usage: () => process.resourceUsage(),
  memory: () => process.memoryUsage(),
};
process.on("message", async (question) => process.send((await answers[question]()) ?? {}));
process.on("disconnect", () => process.exit());
process.send({});
