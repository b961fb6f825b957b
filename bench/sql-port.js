// The worker of the SQL port's benchmark, with Stripe's stand-in beside it.
import { pino } from "pino";
import { startWorker } from "rowcall";
import { stripeSource } from "rowcall/stripe";
import { StripeStandIn } from "rowcall/testing";
import Stripe from "stripe";

const { url, port } = JSON.parse(process.argv[2]);
const api = await StripeStandIn.start();
const client = new Stripe(api.secretKey, api.clientOptions);
const sources = [stripeSource({ client, collections: ["customers"], requestsPerSecond: 10_000 })];
const logger = pino({ level: "warn" });
await (await startWorker({ databaseUrl: url, handlers: [], sources, sql: { port }, logger })).idle();
process.on("disconnect", () => process.exit());
process.send({});
