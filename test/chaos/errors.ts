/** Whether an error, or one from a worker's log, says only that its connection was ended or refused. */
export const isLostConnection = ({ code, message }) =>
  code
    ? /^(08[0-9]{3}|57P0[1235]|25P03|ECONNRESET|ECONNREFUSED|EPIPE)$/.test(code)
    : /Connection terminated|not queryable/.test(message);

/** Counts errors by their codes, or by their messages if they have none. */
export function tally(errors) {
  const counts = {};
  for (const { code, message } of errors) counts[code ?? message] = (counts[code ?? message] ?? 0) + 1;
  return counts;
}
