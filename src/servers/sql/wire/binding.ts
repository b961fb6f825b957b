// SCRAM's channel binding ties a login to the certificate that the client sees, which here is the port's.
import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import { HEADER, message, Refusal, strings, stringsOf } from "./messages.ts";

function sharesCertificate(client: Socket, server: Socket): boolean {
  if (!(client instanceof TLSSocket && server instanceof TLSSocket)) return false;
  const ours = (client.getCertificate() as { raw?: Buffer } | null)?.raw;
  const theirs: Buffer | undefined = server.getPeerCertificate()?.raw;
  return Boolean(ours && theirs?.equals(ours));
}

/** The server's offer of SASL mechanisms, less those that cannot work. It is the same buffer if all can. */
export function workableOffer(offer: Buffer, client: Socket, server: Socket): Buffer {
  const offered = stringsOf(offer, HEADER + 4);
  const unbound = offered.filter((name) => !name.endsWith("-PLUS"));
  if (unbound.length === offered.length || sharesCertificate(client, server)) return offer;
  return message("R", offer.subarray(HEADER, HEADER + 4), strings(...unbound));
}

/**
 * Checks the answer to an offer that was cut. A client that could have bound says so with a "y", which the server
 * would take for an attack. The flag is signed, so it cannot be changed on the way.
 */
export function checkUnbound(answer: Buffer): void {
  const afterMechanismAndLength = answer.indexOf(0, HEADER) + 5;
  if (answer.toString("latin1", afterMechanismAndLength, afterMechanismAndLength + 2) !== "y,") return;
  throw new Refusal(
    "28000",
    "Channel binding cannot work through Rowcall's SQL port, which does not have the database server's certificate. Connect with channel_binding=disable, or give the port the server's certificate and key in `sql.tls`.",
  );
}
