import { createHash, randomUUID } from "node:crypto";
import { value } from "../../core/database/database.ts";
import { RetryAfterError } from "../../core/handler/outcomes.ts";
import { asciiJson } from "../engine/encoding.ts";
import { hadNoEffect, isMissing, isRefusal } from "../engine/failures.ts";
import type { Data, Mutation } from "../engine/provider.ts";
import type { Session } from "../engine/session.ts";

/** What makes two calls the same mutation. */
export interface Identity {
  parts: unknown[];
  /** The event that it is made for, which it is remembered as long as. */
  of?: { handler: string; eventId: string };
}

/** `data` is the provider's answer to this very call. Without it or `gone`, the object must be fetched. */
export interface Outcome {
  id: string;
  data?: Data;
  gone?: boolean;
}

interface Entry {
  idempotencyKey: string;
  params: string;
  sentMs: number;
  ageMs: number;
  objectId: string | null;
  isNew: boolean;
}

/** How long a provider's lists may take to show a write. */
const LOOK_FOR_MS = 180_000;

async function send(
  { provider, api }: Session,
  mutation: Mutation,
  idempotencyKey: string,
): Promise<Outcome> {
  const data = await provider.writer.send(api, mutation, idempotencyKey);
  return data ? { id: provider.idOf(data), data } : { id: mutation.id as string, gone: true };
}

async function enter(
  { database, provider }: Session,
  key: string,
  { params = {} }: Mutation,
  { of }: Identity,
): Promise<Entry> {
  const [entry] = await database.rows<Entry>(
    `insert into rowcall.mutation as m (key, params, source, event_id, table_id)
     values ($1, $2, $3, $4, (select table_id from rowcall.handler where name = $5))
     on conflict (key) do update set key = m.key
     returning idempotency_key as "idempotencyKey", params, rowcall.epoch_ms(sent_at)::float8 as "sentMs",
       date_part('epoch', clock_timestamp() - sent_at) * 1000 as "ageMs", object_id as "objectId", xmax = 0 as "isNew"`,
    [key, asciiJson(params), provider.name, of?.eventId, of?.handler],
  );
  return entry as Entry;
}

/** Settles a mutation whose earlier try has no known outcome. Resolves to undefined if that try had no effect. */
async function recover(
  session: Session,
  mutation: Mutation,
  { idempotencyKey, sentMs, ageMs }: Entry,
): Promise<Outcome | undefined> {
  const { database, provider, api } = session;
  const { remembersMs, find } = provider.writer;
  if (ageMs < remembersMs) {
    try {
      // The answer may be a stored one, and so out of date.
      const { id, gone } = await send(session, mutation, idempotencyKey);
      return { id, gone };
    } catch (error) {
      // Stripe stores a 500 too, and repeats it whether or not the write happened.
      if ((error as { status?: number }).status !== 500) throw error;
    }
  }
  if (mutation.op !== "create") return undefined;

  const id = await value<string | undefined>(
    database,
    "select id from unnest($1::text[]) id where not exists (select from rowcall.mutation where object_id = id)",
    [await find(api, mutation, idempotencyKey, sentMs)],
  );
  if (id) return { id };
  if (ageMs >= LOOK_FOR_MS) return undefined;
  throw new RetryAfterError(
    Math.min(Math.max(ageMs, 1000), LOOK_FOR_MS - ageMs),
    "An earlier try may have reached the provider, which does not show it yet. Looking again before sending it anew.",
  );
}

/**
 * Sends a mutation at most once for each identity. It is entered in rowcall.mutation before it is sent, with
 * its parameters and an idempotency key, and its object's id is added after. So a repeat either finds the
 * outcome, or sends the very same request, or looks for its effect at the provider.
 */
export async function sendOnce(
  session: Session,
  asked: Mutation,
  identity: Identity | undefined,
): Promise<Outcome> {
  // Through JSON, as a journalled one goes, so that values such as Stripe's decimals become their text.
  if (!identity) return send(session, JSON.parse(JSON.stringify(asked)), randomUUID());
  const { database, provider } = session;
  const key = createHash("sha256")
    .update(JSON.stringify([provider.name, ...identity.parts]))
    .digest("hex");
  const forget = (): Promise<unknown> =>
    database.rows("delete from rowcall.mutation where key = $1 and object_id is null", [key]);

  const entry = await enter(session, key, asked, identity);
  if (entry.objectId) return { id: entry.objectId };
  const mutation = { ...asked, params: JSON.parse(entry.params) };
  let outcome: Outcome | undefined;
  try {
    outcome = await (entry.isNew
      ? send(session, mutation, entry.idempotencyKey)
      : recover(session, mutation, entry));
  } catch (error) {
    if (entry.isNew || asked.op !== "delete" || !isMissing(error)) {
      // A later try that gets no further says nothing of the earlier one, unless the provider itself refuses it.
      if (entry.isNew ? hadNoEffect(error) : isRefusal(error)) await forget();
      throw error;
    }
    outcome = { id: asked.id as string, gone: true };
  }
  if (!outcome) return forget().then(() => sendOnce(session, asked, identity));
  await database.rows("update rowcall.mutation set object_id = $2, params = '' where key = $1", [
    key,
    outcome.id,
  ]);
  return outcome;
}
