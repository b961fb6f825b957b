// Reads what a client sends once it has logged in.
import type { Reader } from "./framer.ts";
import { LONGEST_TEXT, type Rewritten } from "./interceptor.ts";
import { HEADER, malformed, message, NOTHING } from "./messages.ts";
import type { Session } from "./session.ts";
import { Turn } from "./turn.ts";

/** Postgres's own limits, less the four bytes of the length. */
const [LARGE, SMALL] = [0x3ffffffe - 4, 10_000 - 4];
const LONGEST: Record<string, number> = Object.fromEntries([
  ...[..."QPBFd"].map((type) => [type, LARGE]),
  ...[..."CDEHSXcf"].map((type) => [type, SMALL]),
]);

/** Besides its text, a Parse has a name and up to 65,535 types. */
const LONGEST_HELD: Record<string, number> = { Q: LONGEST_TEXT + 1, P: LONGEST_TEXT + 1024 + 4 * 65_535 };

/** `later` is given the bytes to send for a message that has to wait. */
export function requestReader(session: Session, later: (bytes: Promise<Buffer>) => void): Reader {
  const { pipeline, interceptor } = session;
  return {
    begin(type, size) {
      const longest = LONGEST[type];
      if (longest === undefined) throw malformed(`a message of the unknown type ${type.charCodeAt(0)}`);
      if (size > longest) throw malformed(`a message of type "${type}" with ${size} bytes`);
      if (size <= (LONGEST_HELD[type] ?? -1)) return "hold";
      pipeline.sent({ type });
      return "pass";
    },

    whole(type, original) {
      const from = type === "P" ? original.indexOf(0, HEADER) + 1 : HEADER;
      const to = from > 0 ? original.indexOf(0, from) : -1;
      if (to < 0) throw malformed("a query with no terminator");
      const turn = new Turn(session, type);
      const rewriting =
        to - from > LONGEST_TEXT ? undefined : interceptor.rewrite(original.subarray(from, to), turn);
      if (!rewriting) {
        turn.end();
        pipeline.sent({ type });
        return original;
      }
      const finish = async (rewritten: Rewritten | undefined): Promise<Buffer> => {
        await turn.end();
        if (turn.hasFailed) return NOTHING;
        pipeline.sent({ type, rewritten });
        if (!rewritten) return original;
        return message(type, original.subarray(HEADER, from), rewritten.text, original.subarray(to));
      };
      later(rewriting.then(finish));
      return "wait";
    },
  };
}
