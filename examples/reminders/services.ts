// Stand-ins for a billing service and a mail service, which only print. Put your own calls here.
import { randomUUID } from "node:crypto";

export async function createCoupon(): Promise<string> {
  const coupon = randomUUID().slice(0, 8).toUpperCase();
  console.log(`  billing: created the coupon ${coupon}`);
  return coupon;
}

export async function sendMail(to: string, text: string): Promise<void> {
  if (process.env.MAIL_IS_DOWN) {
    console.log("  mail: the service is down");
    throw new Error("The mail service is down.");
  }
  console.log(`  mail: to ${JSON.stringify(to)}: ${text}`);
}
