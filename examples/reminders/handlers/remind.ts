import { defineHandler } from "rowcall";
import { createCoupon, sendMail } from "../services.ts";

const DAY_MS = 24 * 60 * 60 * 1000;

export default defineHandler({
  table: "public.users",
  // Asked again at each change to the row, so activating calls the reminder off.
  at: ({ row }) => (row.activated_at ? null : +row.signed_up_at + DAY_MS),
  retry: { backoffMs: 60_000 },
  async handle({ row }, { step }) {
    // If the mail fails, the retry is given this coupon and makes no second one.
    const coupon = await step("create coupon", () => createCoupon());
    await sendMail(row.email, `Activate your account, and get 10% off with ${coupon}.`);
  },
});
