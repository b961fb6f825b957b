// The processes of the import benchmark: the API, and the two ways of reading it.
import { setTimeout } from "node:timers/promises";
import { now } from "./stats.js";

const { objects, delayMs, secretKey, clientOptions, url } = JSON.parse(process.argv[3]);
const newClient = async () => new (await import("stripe")).default(secretKey, clientOptions);

async function timed(count) {
  const startedAt = now();
  return {
    objects: await count(),
    seconds: (now() - startedAt) / 1000,
    maxRSS: process.resourceUsage().maxRSS,
  };
}

const roles = {
  async api() {
    const api = await (await import("rowcall/testing")).StripeStandIn.start();
    const address = {
      city: "Springfield",
      country: "US",
      line1: "1 Main Street",
      line2: null,
      postal_code: "00000",
      state: "IL",
    };
    const invoice_settings = {
      custom_fields: null,
      default_payment_method: null,
      footer: null,
      rendering_options: null,
    };
    for (let n = 0; n < objects; n++) {
      api.add("customer", {
        created: 1_700_000_000 + n,
        email: `${n}@example.com`,
        name: `Customer ${n}`,
        description: "x".repeat(200),
        address,
        invoice_settings,
        balance: 0,
        metadata: { n },
      });
    }
    if (delayMs > 0) api.intercept = (_, proceed) => setTimeout(delayMs).then(proceed);
    return { secretKey: api.secretKey, clientOptions: api.clientOptions };
  },

  async sdk() {
    const client = await newClient();
    return timed(async () => {
      let count = 0;
      for await (const _ of client.customers.list({ limit: 100 })) count++;
      return count;
    });
  },

  async rowcall() {
    const [{ defineHandler, startWorker, status }, { stripeSource }, { pino }] = await Promise.all(
      ["rowcall", "rowcall/stripe", "pino"].map((name) => import(name)),
    );
    const source = stripeSource({
      client: await newClient(),
      collections: ["customers"],
      requestsPerSecond: 10_000,
    });
    const welcome = defineHandler({ name: "welcome", table: "stripe.customers", handle() {} });
    const config = {
      databaseUrl: url,
      sources: [source],
      handlers: [welcome],
      logger: pino({ level: "warn" }),
    };
    const worker = await startWorker(config);
    return timed(() =>
      worker.idle().then(async () => (await status(config)).sources[0].collections[0].objects),
    );
  },
};

process.on("disconnect", () => process.exit());
process.send(await roles[process.argv[2]]());
