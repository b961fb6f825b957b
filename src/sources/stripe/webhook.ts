import { randomUUID } from "node:crypto";
import { RowcallError } from "../../core/common/errors.ts";
import type { Api, Data, Notice, Provider, WebhookRequest } from "../engine/provider.ts";
import { toNotice } from "./events.ts";
import { orMissing, type StripeRest } from "./rest.ts";

const ENDPOINTS = "/v1/webhook_endpoints";

export async function readWebhook(
  rest: StripeRest,
  request: WebhookRequest,
  givenSecret: string | undefined,
): Promise<Notice | undefined> {
  const secret = givenSecret ?? (await request.state()).endpoint?.secret;
  if (!secret) {
    throw new RowcallError(
      "bad_signature",
      'There is no secret to check it with. Give stripeSource the "webhookSecret", or set webhooks.publicUrl.',
    );
  }
  const { webhooks } = rest.client;
  try {
    await webhooks.signature?.verifyHeaderAsync(
      request.body,
      request.headers.get("stripe-signature") ?? "",
      secret,
      webhooks.DEFAULT_TOLERANCE,
    );
    if (!webhooks.signature) throw new Error("the SDK cannot check signatures");
  } catch {
    throw new RowcallError(
      "bad_signature",
      'Its signature does not match, or is over five minutes old. Check "webhookSecret" and this machine\'s clock.',
    );
  }
  let event: Data;
  try {
    event = JSON.parse(request.body.toString()) ?? {};
  } catch {
    throw new RowcallError("bad_webhook", "Its body is not JSON.");
  }
  // A connected account's events reach the platform's endpoint too, and belong to that account's own source.
  if (event.account && event.account !== rest.client.getApiField("stripeAccount")) return undefined;
  return toNotice(event, rest.apiVersion);
}

/**
 * Makes sure that Stripe posts to `url`. It shows an endpoint's secret only once, so the endpoint is marked
 * with a nonce that is saved first: one that a crash left with its secret unsaved is known, and replaced.
 * Endpoints that others made are never touched.
 */
export async function ensureEndpoint(
  rest: StripeRest,
  api: Api,
  { url, state, save }: Parameters<NonNullable<Provider["setUp"]>>[1],
): Promise<void> {
  if (!url) return;
  const nonce: string = state.nonce ?? randomUUID();
  if (!state.nonce) await save({ nonce });

  const ours = (await rest.all(api, ENDPOINTS)).filter(
    ({ id, metadata }) => metadata?.rowcall === nonce || id === state.endpoint?.id,
  );
  const kept = ours.find(({ id }) => id === state.endpoint?.id);
  for (const stray of ours)
    if (stray !== kept) await rest.send(api, "DELETE", `${ENDPOINTS}/${stray.id}`).catch(orMissing);
  if (kept) {
    if (kept.url !== url || kept.status === "disabled")
      await rest.send(api, "POST", `${ENDPOINTS}/${kept.id}`, { url, disabled: false });
    return;
  }
  const { id, secret } = await rest.send(api, "POST", ENDPOINTS, {
    url,
    enabled_events: ["*"],
    api_version: rest.apiVersion,
    description: "Made by Rowcall",
    metadata: { rowcall: nonce },
  });
  await save({ nonce, endpoint: { id, secret } });
}
