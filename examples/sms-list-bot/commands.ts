export type Command =
  | { kind: "ignore" }
  | { kind: "list" }
  | { kind: "add"; item: string }
  | { kind: "delete"; number: bigint }
  | { kind: "explain"; reply: string };

// Twilio answers these itself.
const RESERVED = /^(stop|stopall|unsubscribe|cancel|end|quit|revoke|optout|start|yes|unstop|help|info)$/i;

export function parseCommand(body: string, hasMedia: boolean): Command {
  // An item takes one line, so that the list's numbers stay clear.
  const text = body.replace(/\s+/g, " ").trim();
  if (RESERVED.test(text)) return { kind: "ignore" };
  if (text === "") {
    const what = hasMedia ? "I can't add pictures." : "That text was empty.";
    return { kind: "explain", reply: `${what} Text an item to add it, or "ls" to see the list.` };
  }
  if (/^(1|ls)\.?$/i.test(text)) return { kind: "list" };

  const number = BigInt(/^del(?:ete)? ?#? ?(\d+)\.?$/i.exec(text)?.[1] ?? 0);
  if (number > 0) return { kind: "delete", number };
  if (/^del($|[ #.\d])|^delete( ?#? ?0+)?$/i.test(text)) {
    return {
      kind: "explain",
      reply: 'To delete an item, text "del" and its number, like "del 2". "ls" shows the numbers.',
    };
  }
  return { kind: "add", item: text };
}
