/** The NOTIFY channel. A payload is a table's id, or empty for "look at everything", or this one. */
export const CHANNEL = "rowcall";
export const CONTROL_PAYLOAD = "control";

/** Has running workers reread their handlers' state now, rather than at their next heartbeat. */
export const SIGNAL_WORKERS = `select pg_notify('${CHANNEL}', '${CONTROL_PAYLOAD}')`;
