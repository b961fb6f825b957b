// Relays a login, and lets nothing else through until it is accepted.
import type { Socket } from "node:net";
import { checkUnbound, workableOffer } from "./binding.ts";
import { HEADER, malformed, Refusal, typeOf } from "./messages.ts";
import { firstToSpeak, Gone, takeMessage } from "./sockets.ts";
import type { Upstream } from "./upstream.ts";

const LONGEST_MESSAGE = 65_535;
const [ACCEPTED, SASL_OFFER, SASL_FINAL] = [0, 10, 12];

const unchallenged = (why: string): Refusal =>
  new Refusal(
    "28000",
    `Postgres asked this role for no password (trust, peer, ident or cert), and Rowcall's SQL port refuses such a login, since ${why}. Have pg_hba.conf ask for scram-sha-256 on connections from the worker.`,
  );

async function takeAnswer(client: Socket): Promise<Buffer> {
  const answer = await takeMessage(client, LONGEST_MESSAGE);
  if (answer && typeOf(answer) === "p") return answer;
  if (answer && typeOf(answer) === "X") throw new Gone(client);
  throw malformed("something other than an answer to the server's challenge");
}

/** Resolves to whether the client is in. If it is not, it has been given the server's error. */
export async function logIn(client: Socket, upstream: Upstream, isExposed: boolean): Promise<boolean> {
  const server = upstream.socket;
  for (let hasAnswered = false; ; ) {
    const said = await takeMessage(server, LONGEST_MESSAGE);
    if (!said || !"RENv".includes(typeOf(said))) throw new Gone(server);
    const step = typeOf(said) === "R" ? said.readInt32BE(HEADER) : undefined;
    if (step === ACCEPTED && !hasAnswered) {
      if (isExposed) throw unchallenged("anyone who can reach the port would pass for the worker's machine");
      if (upstream.identifiesWorker)
        throw unchallenged("it would rest on the worker's Unix socket or client certificate");
    }
    const shown = step === SASL_OFFER ? workableOffer(said, client, server) : said;
    client.write(shown);
    if (step === ACCEPTED) return true;
    if (typeOf(said) === "E") return false;
    if (step === undefined || step === SASL_FINAL) continue;
    // The server may give up waiting, and the last step of GSSAPI needs no answer.
    if ((await firstToSpeak(server, client)) === server) continue;
    const answer = await takeAnswer(client);
    if (shown !== said) checkUnbound(answer);
    server.write(answer);
    hasAnswered = true;
  }
}
