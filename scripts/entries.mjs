import { readFileSync } from "node:fs";

const { exports } = JSON.parse(readFileSync(new URL("../package.json", import.meta.url), "utf8"));

/** The conditions of each entry point in package.json. */
export const ENTRIES = Object.values(exports).filter((entry) => typeof entry === "object");
