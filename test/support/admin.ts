import { once } from "node:events";
import { request } from "node:http";
import { text } from "node:stream/consumers";

/** Starts a worker with an admin port. `call` can send the headers that fetch will not, such as Host. */
export async function withAdmin(db, handlers, { admin, ...options } = {}) {
  const worker = await db.start(handlers, { ...options, admin: { port: 0, ...admin } });
  const url = /http\S+/.exec(db.logged(/dashboard is at/).at(-1).msg)[0];
  const call = async (path, { body, headers } = {}) => {
    const method = body ? "POST" : "GET";
    const sent = request(url + path, {
      method,
      headers: { ...(body && { "content-type": "application/json" }), ...headers },
    });
    const [response] = await once(sent.end(JSON.stringify(body)), "response");
    const answer = await text(response);
    return {
      status: response.statusCode,
      headers: response.headers,
      text: answer,
      json: () => JSON.parse(answer),
    };
  };
  return { worker, url, call };
}

/** Has every handler shown as braked, by a worker that exists only as a row. */
export const BRAKED = `insert into rowcall.worker (id, host, pid, pid_space, serves, runners, braked, expires_at)
  values ('braked', 'elsewhere', 1, '', '{}', '{}', array(select id from rowcall.handler), now() + interval '1 hour')`;
