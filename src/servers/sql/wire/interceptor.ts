// What passes between the wire proxy, which knows Postgres's protocol and nothing of sources, and whoever changes SQL.

/** The fields of an error or a notice by their letters, such as `C` for its SQLSTATE. A character stands for a byte, as in latin1. */
export type Fields = Record<string, string>;

/** A client's session, as it is just before the message that is being rewritten. */
export interface Backend {
  /** What the server last reported of a setting, such as `client_encoding`. */
  parameter(name: string): string | undefined;
  /**
   * Runs a query in the session, unseen by the client, once the server has answered all that came before. Values go
   * as text. It resolves to the first column of each row, or to undefined if the session cannot run it now.
   */
  ask(text: string, values: readonly Buffer[]): Promise<(Buffer | null)[] | undefined>;
}

export interface Rewritten {
  text: Buffer;
  /** Changes an error or a notice that answers this Query or Parse. */
  amend(fields: Fields): Fields;
}

/** Sees one connection, once it has logged in. */
export interface Interceptor {
  /** Is given the text of each Query and Parse. The client's later messages wait for a promise, which must not reject. */
  rewrite(text: Buffer, backend: Backend): Promise<Rewritten | undefined> | undefined;
  /** Whether it takes this notice for itself, so that the client does not get it. */
  takes(notice: Fields): boolean;
  /** The error to give the client for one of the server's. */
  failed(error: Fields): Fields;
  /** A statement has completed. */
  completed(): void;
  /** A batch has ended: the statements of a Query, or those before a Sync. */
  ready(): void;
  closed(): void;
}

/** Makes a connection's interceptor. `end` closes the connection with a fatal error. */
export type Intercept = (end: (error: Fields) => void) => Interceptor;

/** The longest text that `rewrite` is given. A longer one passes as it is, and is never held whole. */
export const LONGEST_TEXT = 1024 * 1024;
/** The same for a notice. */
export const LONGEST_NOTICE = 16 * 1024 * 1024;
