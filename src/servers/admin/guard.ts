import { RowcallError } from "../../core/common/errors.ts";
import { isLoopback } from "../http/loopback.ts";
import { plain } from "../http/serve.ts";
import { isToken } from "../http/token.ts";

/** Sent with every answer: no other site may frame it, embed it or read it, and it loads nothing from elsewhere. */
export const PROTECTIVE_HEADERS = {
  "content-security-policy":
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
  "cross-origin-resource-policy": "same-origin",
  "cross-origin-opener-policy": "same-origin",
  "x-content-type-options": "nosniff",
  "x-frame-options": "DENY",
  "referrer-policy": "same-origin",
  "cache-control": "no-store",
};

export function checkExposure(host: string, token: string | undefined): void {
  if (isLoopback(host) || token) return;
  throw new RowcallError(
    "admin_needs_token",
    `The dashboard shows row data and can discard events, so on ${host} it needs a token. Set ROWCALL_ADMIN_TOKEN to a long random string, or leave it on 127.0.0.1.`,
  );
}

/** As a bearer token, or as the password that a browser asks for. */
function presented(authorization: string): string {
  const [, scheme = "", credentials = ""] = /^(\w+) +(.*)$/.exec(authorization) ?? [];
  return scheme.toLowerCase() === "basic"
    ? Buffer.from(credentials, "base64")
        .toString()
        .replace(/^[^:]*:/, "")
    : credentials;
}

/** The refusal for a request that may not be served, if it is one. */
export function refusalOf(
  { url, method, headers }: Request,
  token: string | undefined,
): Response | undefined {
  const { hostname, host, pathname } = new URL(url);
  // A site can point its own name at 127.0.0.1, and would then count as this one.
  if (!token && !isLoopback(hostname))
    return plain(403, "Open the dashboard at localhost or 127.0.0.1, or give it a token.");

  const [site, origin] = [headers.get("sec-fetch-site"), headers.get("origin")];
  const isForeign = site
    ? site !== "same-origin" && site !== "none"
    : origin !== null && !(URL.canParse(origin) && new URL(origin).host === host);
  const followsLink = method === "GET" && pathname === "/" && headers.get("sec-fetch-mode") === "navigate";
  if (isForeign && !followsLink) return plain(403, "Another site may not use the dashboard.");

  if (token && pathname !== "/healthz" && !isToken(presented(headers.get("authorization") ?? ""), token)) {
    return plain(401, "Give the token as a bearer token, or as the password.", {
      "www-authenticate": 'Basic realm="Rowcall"',
    });
  }
  // A form or a simple request cannot have this type, even in a browser that sends neither header above.
  if (method === "POST" && headers.get("content-type") !== "application/json")
    return plain(415, "Post application/json.");
  return undefined;
}
