import { codeOf, RowcallError, shareAcrossCopies } from "../../core/common/errors.ts";
import { PermanentError, withLeastDelay } from "../../core/handler/outcomes.ts";

/** What a refusal says that quotes no value. */
export const factsOf = ({ status, code, param }: { status: number; code?: string; param?: string }): string =>
  [`HTTP ${status}`, code, param].filter(Boolean).join(", ");

/** The provider turned a request down, and changed nothing. Thrown from a handler, it makes a dead letter. */
export class RefusedError extends PermanentError {
  override readonly name = "RefusedError";
  /** The HTTP status. */
  readonly status: number;
  /** The provider's own code. */
  readonly code: string | undefined;
  /** The parameter at fault, if the provider names one. */
  readonly param: string | undefined;

  constructor(message: string, details: { status: number; code?: string; param?: string }) {
    super(message);
    this.status = details.status;
    this.code = details.code;
    this.param = details.param;
    // A provider's message may quote a value, so the logs get this instead.
    Object.defineProperty(this, "summary", {
      value: `The provider refused the request (${factsOf(details)}).`,
    });
  }
}
shareAcrossCopies(RefusedError, "RefusedError");

/** A limit other than the rate of requests kept the provider from doing this. It passes, so a handler tries again. */
export class LimitError extends Error {
  override readonly name = "LimitError";
  /** The provider's own code. */
  readonly code: string;

  constructor(code: string, message: string) {
    super(message);
    this.code = code;
  }
}

/** The source may send no such request for a while, which is too long to wait here. */
export const pausedError = (message: string, pauseMs: number): Error =>
  Object.assign(withLeastDelay(new RowcallError("provider_busy", message), pauseMs), { pauseMs });
export const pauseOf = (error: unknown): number | undefined =>
  (error as { pauseMs?: number } | undefined)?.pauseMs;

/** The credentials are good, but may not do this. */
export const deniedError = (message: string): Error =>
  Object.assign(new RowcallError("provider_auth", message), { status: 403 });

export const contended = (id: string): Error =>
  new RowcallError(
    "sync_contended",
    `${id} kept changing while it was being fetched. It will be tried again.`,
  );

export const isRefusal = (error: unknown): error is RefusedError =>
  (error as Error | undefined)?.name === "RefusedError";
export const isMissing = (error: unknown): boolean => isRefusal(error) && error.status === 404;
/** Whether the credentials are good, but lack a permission. */
export const isDenied = (error: unknown): boolean =>
  codeOf(error) === "provider_auth" && (error as { status?: number }).status === 403;

/** For a read that only helps, and that a restricted key may be refused. */
export const orRefused = (error: unknown): Promise<undefined> =>
  isDenied(error) || isRefusal(error) ? Promise.resolve(undefined) : Promise.reject(error);

/** Whether the provider said nothing of what was asked: it is down or busy, or does not know the credentials. */
export const wentUnanswered = (error: unknown): boolean =>
  ["provider_auth", "provider_busy", "provider_failed", "provider_unreachable"].includes(
    codeOf(error) ?? "",
  ) && !isDenied(error);
export const isConflict = (error: unknown): boolean => codeOf(error) === "account_conflict";
/** Whether the object that was asked for exists only in the mode that the credentials are not for. */
export const isInOtherMode = (error: unknown): boolean =>
  (error as { inOtherMode?: true } | undefined)?.inOtherMode === true;

/** Whether a request certainly had no effect. After a timeout, a reset or a 5xx, it may have. */
export const hadNoEffect = (error: unknown): boolean =>
  isRefusal(error) || (error as Error | undefined)?.name === "LimitError" || stopsAll(error);

/** Whether the next request would fail in the same way, whatever it asked for. */
export const stopsAll = (error: unknown): boolean =>
  ["provider_auth", "provider_busy", "provider_unreachable"].includes(codeOf(error) ?? "");

/** Whether a system error's code says that a request never reached its server. */
export const neverConnected = (code: string | undefined): boolean =>
  ["ECONNREFUSED", "ENOTFOUND", "EAI_AGAIN"].includes(code ?? "");

/** What an SDK said of a failed request. */
export interface Failed {
  status?: number;
  code?: string;
  message?: string;
  /** Why a permission was denied, with no part of the credentials in it. */
  reason?: string;
  param?: string;
  retryAfter?: string;
}

/** The error for a failed request. The SDK's own is left behind, since it can hold the credentials. */
export function providerError(
  title: string,
  { status, code, message, reason, param, retryAfter }: Failed,
): Error {
  if (status === 401) {
    return new RowcallError(
      "provider_auth",
      `${title} did not accept the API key: it is wrong or has been revoked. Give the source's client a valid one.`,
    );
  }
  if (status === 403) {
    const message = `${title} does not allow this with the API key. Give the key that permission, or leave the collection out of "collections".`;
    const quoted = reason ? ` ${title} says: ${reason}` : "";
    return Object.assign(deniedError(message + quoted), { reason });
  }
  if (status === 429) {
    const error = new RowcallError(
      "provider_busy",
      `${title} is limiting the rate of requests. Lower "requestsPerSecond".`,
    );
    return Object.assign(error, { retryAfterMs: Number(retryAfter) * 1000 || undefined });
  }
  if (status && status >= 400 && status < 500 && message)
    return new RefusedError(message, { status, code, param });
  if (!status && neverConnected(code)) {
    return new RowcallError(
      "provider_unreachable",
      `${title} could not be reached (${code}). Check the network.`,
    );
  }
  const what = status ? `HTTP ${status}` : (code ?? "no usable answer");
  return Object.assign(
    new RowcallError("provider_failed", `A request to ${title} failed (${what}). It may work later.`),
    { status },
  );
}
