// Reads what the server sends once the client has logged in.
import type { Reader } from "./framer.ts";
import { LONGEST_NOTICE } from "./interceptor.ts";
import { fieldsOf, HEADER, NOTHING, report, stringsOf, typeOf } from "./messages.ts";
import { STARTUP } from "./pipeline.ts";
import type { Session } from "./session.ts";

function firstColumn(row: Buffer): Buffer | null {
  const from = HEADER + 2 + 4;
  const length = row.length < from ? -1 : row.readInt32BE(from - 4);
  return length < 0 ? null : Buffer.from(row.subarray(from, from + length));
}

export function answerReader({ pipeline, interceptor, parameters }: Session): Reader {
  function noteError(): void {
    const probe = pipeline.current?.probe;
    if (probe) probe.failed = true;
    pipeline.answered("E");
  }

  function error(message: Buffer): Buffer {
    const { probe, rewritten } = pipeline.current ?? {};
    const fields = fieldsOf(message);
    // The position is in a text that the client never wrote.
    if (probe) delete fields.P;
    noteError();
    return report("E", interceptor.failed(rewritten ? rewritten.amend(fields) : fields));
  }

  function notice(message: Buffer): Buffer {
    const fields = fieldsOf(message);
    if (interceptor.takes(fields)) return NOTHING;
    const rewritten = pipeline.current?.rewritten;
    return rewritten ? report("N", rewritten.amend(fields)) : message;
  }

  function ready(message: Buffer): Buffer {
    const request = pipeline.ready(typeOf(message, HEADER));
    if (request?.probe && !request.probe.failed) return NOTHING;
    if (request?.type !== STARTUP) interceptor.ready();
    return message;
  }

  return {
    begin(type, size) {
      if (type === "Z") return "hold";
      if (type === "A") return "pass";
      if (type === "E" || type === "N" || type === "S") {
        if (size <= LONGEST_NOTICE) return "hold";
        if (type === "E") noteError();
        return "pass";
      }
      const probe = pipeline.current?.probe;
      if (type === "D") return probe ? "hold" : "pass";
      pipeline.answered(type);
      if (probe) return "drop";
      if (type === "C" || type === "s") interceptor.completed();
      return "pass";
    },

    whole(type, message) {
      if (type === "Z") return ready(message);
      if (type === "E") return error(message);
      if (type === "N") return notice(message);
      if (type === "D") {
        pipeline.current?.probe?.rows.push(firstColumn(message));
        return NOTHING;
      }
      const [name = "", value = ""] = stringsOf(message, HEADER);
      parameters.set(name.toLowerCase(), value);
      return message;
    },
  };
}
