import { inProcess, withArena } from "../arena.js";

const OBJECTS = 100_000;

const importing =
  (role, delayMs, provider = "stripe") =>
  (server) =>
    withArena(server, "no trigger", {}, ({ url }) =>
      inProcess("importer.js", ["api", { provider, objects: OBJECTS, delayMs }], (api) =>
        inProcess("importer.js", [role, { ...api, provider, url }], ({ objects, seconds, maxRSS }) => {
          if (objects !== OBJECTS) throw new Error(`${role} got ${objects} of ${OBJECTS} objects.`);
          return { "objects/s": objects / seconds, "peak MB": maxRSS / 1024 };
        }),
      ),
    );

// Stripe allows 25 requests a second to one endpoint.
const [OURS, BARE] = ["Rowcall", "The SDK alone, storing nothing"].map((name) => `${name}, at 40 ms a page`);

export const imports = {
  title: "Import 100,000 Stripe customers",
  columns: ["objects/s", "peak MB"],
  entries: {
    [OURS]: importing("rowcall", 40),
    [BARE]: importing("sdk", 40),
    "Rowcall, from an API with no delay": importing("rowcall", 0),
  },
};

export const otherImports = {
  title: "Import 100,000 other records, from an API with no delay",
  columns: ["objects/s", "peak MB"],
  entries: {
    "Salesforce contacts": importing("rowcall", 0, "salesforce"),
    "GitHub issues": importing("rowcall", 0, "issues"),
    "Stripe Sigma rows": importing("rowcall", 0, "sigma"),
  },
};
