import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { TwilioStandIn } from "rowcall/testing";

/** Starts a local Twilio, and sets the variables that point the bot at it and it at the bot. */
export async function pretendTwilio(): Promise<TwilioStandIn> {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  const publicUrl = `http://127.0.0.1:${port}`;
  const standIn = await TwilioStandIn.start({
    accountSid: `AC${"0".repeat(32)}`,
    smsUrl: `${publicUrl}/webhooks/twilio`,
  });
  await once(probe.close(), "close");

  Object.assign(process.env, {
    TWILIO_ACCOUNT_SID: standIn.accountSid,
    TWILIO_AUTH_TOKEN: standIn.authToken,
    TWILIO_API_URL: standIn.url,
    // Either of these would send the SDK back to Twilio itself.
    TWILIO_REGION: "",
    TWILIO_EDGE: "",
    PORT: String(port),
    PUBLIC_URL: publicUrl,
  });
  return standIn;
}
