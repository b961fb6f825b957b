import { once } from "node:events";
import { createServer, type IncomingMessage } from "node:http";
import { listen } from "./listen.ts";

export type Respond = (request: Request) => Promise<Response>;

export interface Serving {
  url: string;
  close(): Promise<void>;
}

export const plain = (status: number, text: string, headers: Record<string, string> = {}): Response =>
  new Response(`${text}\n`, {
    status,
    headers: { "content-type": "text/plain; charset=utf-8", "x-content-type-options": "nosniff", ...headers },
  });

/** A request's body, or undefined if it is over the limit. No more than the limit is ever held. */
export async function readBody({ body, headers }: Request, maxBytes: number): Promise<Buffer | undefined> {
  if (Number(headers.get("content-length")) > maxBytes) return undefined;
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of body ?? []) {
    bytes += chunk.length;
    if (bytes > maxBytes) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

const targets = new WeakMap<Request, string>();

/** A request's query string, with its "?". If it came through `serve`, it is as the sender wrote it, which a Request's URL is not. */
export const queryOf = (request: Request): string =>
  /^[^?#]*(\?[^#]*)/.exec(targets.get(request) ?? request.url)?.[1] ?? "";

/** The same for its path, in which a Request's URL would have resolved the dots. */
export const pathOf = (request: Request): string =>
  (targets.get(request) ?? new URL(request.url).pathname).replace(/[?#].*/s, "");

function toRequest(incoming: IncomingMessage, signal: AbortSignal): Request {
  const { method = "GET", url = "/", headers } = incoming;
  // Left unread, the rest of a body must not take the connection with it before the answer is sent.
  const body =
    method === "GET" || method === "HEAD" ? undefined : incoming.iterator({ destroyOnReturn: false });
  const pairs = Object.entries(headers).map(([name, value]) => [name, String(value)]);
  const request = new Request(`http://${headers.host ?? "localhost"}${url}`, {
    method,
    headers: pairs,
    body,
    duplex: "half",
    signal,
  } as RequestInit);
  targets.set(request, url);
  return request;
}

/** Serves `respond` over HTTP. A request's signal aborts if its sender leaves. `what` names the server in errors. */
export async function serve(
  what: string,
  { port, host }: { port: number; host?: string },
  respond: Respond,
  onError: (error: unknown) => void,
): Promise<Serving> {
  const server = createServer({ requestTimeout: 30_000 }, async (incoming, outgoing) => {
    const left = new AbortController();
    outgoing.on("close", () => outgoing.writableEnded || left.abort());
    const answer = async (): Promise<Response> => {
      let request: Request;
      try {
        request = toRequest(incoming, left.signal);
      } catch {
        return plain(400, "The request is malformed.");
      }
      return respond(request).catch((error) => {
        if (!incoming.errored) onError(error);
        return plain(500, "The request failed; see the worker's log.");
      });
    };
    const response = await answer();
    incoming.resume();
    outgoing
      .writeHead(response.status, Object.fromEntries(response.headers))
      .end(Buffer.from(await response.arrayBuffer()));
  });
  const { authority } = await listen(server, what, port, host);
  return {
    url: `http://${authority}`,
    async close() {
      // Early versions of Node 20 do not return the server from `close`.
      const closed = once(server, "close");
      server.close();
      const timer = setTimeout(() => server.closeAllConnections(), 2000);
      await closed;
      clearTimeout(timer);
    },
  };
}
