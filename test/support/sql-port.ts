import { ALL_OPS, database, gate, recorder, withUrl } from "./database.ts";
import { stripeAccount } from "./sources.ts";

/** A worker with the SQL port and these accounts' sources, once it has imported them. `client` is connected to the port. */
export async function sqlPort(accounts, { handlers = [], sql = {}, schema = "", ...options } = {}) {
  const db = await database("", { encoding: "UTF8", ...options });
  const config = {
    ...db.config,
    sources: accounts.map(({ source }) => source),
    handlers,
    sql: { port: 0, ...sql },
  };
  const worker = await db.start(handlers, config);
  await worker.idle();
  if (schema) await db.sql(schema);
  const url = withUrl(db.url, { port: /:(\d+)\//.exec(db.logged(/^The SQL port is at/)[0].msg)[1] });
  const client = await db.connect(url);
  const rows = async (text, values) => [await client.query(text, values)].flat().at(-1).rows;
  let roles = 0;
  return {
    ...accounts[0],
    ...{ db, config, worker, url, client, rows },
    /** A new role with these grants, in which ROLE stands for its name, and a client of the port that has logged in as it. */
    async role(...grants) {
      const name = `${db.name}_${++roles}`;
      await db.admin(
        `create role ${name} login password 'secret'`,
        ...grants.map((grant) => grant.replaceAll("ROLE", name)),
      );
      return { name, client: await db.connect(withUrl(url, { username: name })) };
    },
  };
}

/** The same for Stripe, with a handler that records the events of its customers. */
export async function stripePort({ collections = ["customers"], before, ...options } = {}) {
  const account = await stripeAccount({ collections });
  const made = before?.(account.api);
  const { handler, events } = recorder({ table: "stripe.customers", on: ALL_OPS, order: "table" });
  return { ...(await sqlPort([account], { handlers: [handler], ...options })), events, made };
}

/** For `before`: customers with these names, which it gives the ids of. */
export const customersNamed =
  (...names) =>
  (api) =>
    names.map((name) => api.add("customer", { name, created: 1_700_000_000 }).id);

export const failure = (promise) =>
  promise.then(
    () => Promise.reject(new Error("It did not fail.")),
    (error) => error,
  );

/** Keeps back the answers to the writes that `holds` picks, once they have taken effect. */
export function holding(api, holds = () => true) {
  const { opened, open } = gate();
  const held = [];
  api.intercept = async (request, proceed) => {
    const reply = await proceed();
    if (request.method === "GET" || !holds(request.params)) return reply;
    held.push(request);
    return opened.then(() => reply);
  };
  return { held, open };
}
