import { setTimeout } from "node:timers/promises";
import { inject } from "vitest";
import { doctor, listDeadLetters } from "../../src/index.ts";
import { database, T, until, withUrl } from "../support/database.ts";

export const QUICK = { leaseMs: 1000 };
export const U = "create table u (id int primary key, v text)";

/** A config with these recorders' handlers. */
export const configOf = (db, ...recorders) => ({
  ...db.config,
  handlers: recorders.map(({ handler }) => handler),
});

export const findings = (db, ...recorders) => doctor(configOf(db, ...recorders));

export const problem = (code, message) => ({ level: "problem", code, message });

/** Each dead letter's last error code. */
export const deathCodes = async (db) =>
  (await listDeadLetters(db.config)).map(({ errors }) => errors.at(-1).code);

/** A database made with these options of `create database`. */
export async function databaseWith(options, schema = T) {
  const db = await database("");
  const server = await db.connect(inject("clusterUrl"));
  await server.query(`drop database ${db.name} with (force)`);
  await server.query(`create database ${db.name} owner ${db.name} template template0 ${options}`);
  await until(() => db.pool.totalCount === 0);
  await db.sql(schema);
  return db;
}

/** Sets defaults for the sessions that begin from now on. */
export const setDefaults = (db, ...settings) =>
  db.admin(...settings.map((setting) => `alter database ${db.name} set ${setting}`));

/** Another role that can log in. */
export async function addRole(db, suffix, options = "") {
  const name = `${db.name}_${suffix}`;
  await db.admin(`create role ${name} login password 'secret' ${options}`);
  return { name, url: withUrl(db.url, { username: name }) };
}

/** Runs a statement in a transaction that stays open, with its locks, until `release`. */
export async function hold(db, statement) {
  const client = await db.connect(db.adminUrl);
  await client.query(`begin; ${statement}`);
  return { pid: new RegExp(`\\b${client.processID}\\b`), release: () => client.query("rollback") };
}

/** Repeats a check for a while, for what must stay true. */
export async function throughout(ms, check) {
  for (const end = Date.now() + ms; Date.now() < end; await setTimeout(50)) await check();
}
