// `npm run payment-alerts`: a payment fails twice, and the customer gets one text.
import { startDemo } from "./demo.ts";

const { app, stripe, twilio, close } = await startDemo();
twilio.onSend = ({ to, body }) => console.log(`  Text to ${to}: ${body}`);

const customer = stripe.create("customer", { phone: "+15005550001" });
const { id } = stripe.create("invoice", {
  customer: customer.id,
  number: "A-0042",
  status: "open",
  amount_due: 1900,
});
for (const attempt_count of [1, 2]) {
  console.log(`Stripe: attempt ${attempt_count} to collect invoice A-0042 fails.`);
  stripe.emit("invoice.payment_failed", stripe.update(id, { attempt_count }));
  await stripe.delivered();
  await app.idle();
}
console.log(`Texts sent: ${twilio.sent.length}`);
await close();
