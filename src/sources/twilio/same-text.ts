/** Twilio's clock may be this far behind the database's. */
export const CLOCK_SKEW_MS = 30_000;

const letters = (body: string): string => body.replace(/[\s\p{P}]/gu, "");

/** Twilio may store a text with plainer punctuation, or with a trial account's notice in front. */
export const sameText = (listed: string, sent: string): boolean =>
  letters(listed.replace(/^Sent from your Twilio trial account - /, "")) === letters(sent);
