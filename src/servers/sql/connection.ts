import { encoded, fieldsOf, OUTCOME_UNKNOWN, SqlFault, SYSTEM_ERROR, UNSUPPORTED } from "./faults.ts";
import type { Rewriter } from "./rewrite/rewriter.ts";
import type { SyncedTable } from "./tables.ts";
import type { Backend, Fields, Interceptor, Rewritten } from "./wire/interceptor.ts";
import { Ledger } from "./writes/ledger.ts";
import { type Performing, perform } from "./writes/perform.ts";
import { digestOf, type Reply, type Request, type Requests } from "./writes/requests.ts";

/** What all of a port's connections share. */
export interface Port extends Omit<Performing, "table"> {
  tables: ReadonlyMap<string, SyncedTable>;
  rewriter: Rewriter;
  requests: Requests;
  /** The writes that a stop must wait for. */
  underWay: Set<Promise<void>>;
  warn(message: string): void;
}

/** A statement that has asked for a write. It may have several, which come one after another. */
interface Statement {
  ledger: Ledger;
  /** The write that is being dealt with. Until its statement has vouched for it, it is only a notice, which anyone can raise. */
  asked?: { text: Buffer; digest: string; entered: Promise<boolean>; isSigned?: true };
  fault?: SqlFault;
}

const CHECK_FIRST = "The sync will show what the provider did. Look at the table before you send it again.";

/** One client of the port. The notices are those of sql/port/4-send.sql. */
export class Connection implements Interceptor {
  readonly #port: Port;
  readonly #end: (error: Fields) => void;
  #backend: Backend | undefined;
  #statement: Statement | undefined;

  constructor(port: Port, end: (error: Fields) => void) {
    this.#port = port;
    this.#end = end;
  }

  rewrite(text: Buffer, backend: Backend): Promise<Rewritten | undefined> | undefined {
    this.#backend = backend;
    return this.#port.rewriter.rewrite(text, backend);
  }

  takes({ C: code, M: message = "" }: Fields): boolean {
    if (code === "RCASK") this.#ask(Buffer.from(message, "base64"));
    else if (code === "RCSGN") this.#sign();
    else return code === "RCNOP";
    return true;
  }

  failed(error: Fields): Fields {
    const statement = this.#statement;
    if (!statement) return error;
    this.completed();
    const { ledger, fault } = statement;
    const encoding = this.#backend?.parameter("client_encoding");
    const cause = error.C === "RCERR" && fault ? fieldsOf(fault, encoding) : error;
    if (cause === error && !ledger.isUnsure && !ledger.hasWritten) return error;
    const { W: _context, ...rest } = cause;
    const message = `${cause.M?.replace(/(?<![.!?])$/, ".")} ${encoded(String(ledger), encoding)}`;
    return { ...rest, M: message, ...(ledger.isUnsure && { C: OUTCOME_UNKNOWN, H: CHECK_FIRST }) };
  }

  completed(): void {
    this.#statement?.ledger.halt();
    this.#statement = undefined;
  }

  closed(): void {
    const ledger = this.#statement?.ledger;
    if (ledger?.hasWritten || ledger?.isUnsure)
      this.#port.warn(`A client of the SQL port left in the middle of a write. ${ledger}`);
    this.completed();
  }

  #ask(text: Buffer): void {
    this.#statement ??= { ledger: new Ledger() };
    const statement = this.#statement;
    if (statement.asked) return;
    const digest = digestOf(text);
    const entered = this.#port.requests.enter(digest).catch((error) => {
      this.#giveUp(statement, error);
      return false;
    });
    statement.asked = { text, digest, entered };
  }

  #sign(): void {
    const statement = this.#statement;
    const asked = statement?.asked;
    if (!statement || !asked || asked.isSigned) return;
    asked.isSigned = true;
    const { underWay } = this.#port;
    const writing = this.#write(statement, asked)
      .catch((error) => this.#giveUp(statement, error))
      .finally(() => underWay.delete(writing));
    underWay.add(writing);
  }

  async #write(
    statement: Statement,
    { text, digest, entered }: NonNullable<Statement["asked"]>,
  ): Promise<void> {
    const { requests, tables } = this.#port;
    if (!(await entered)) return;
    if (!(await requests.isVouchedFor(digest))) return requests.reply(digest, false);
    const request: Request = JSON.parse(text.toString());
    const table = tables.get(request.table);
    const performing = table
      ? perform({ ...this.#port, table }, request, statement.ledger)
      : Promise.reject(new SqlFault(UNSUPPORTED, `This worker does not sync ${request.table}.`));
    const reply = await performing.catch((fault: SqlFault): Reply => {
      statement.fault = fault;
      return false;
    });
    statement.asked = undefined;
    await requests.reply(digest, reply);
  }

  /** The statement cannot be reached through the database, so its connection is ended. */
  #giveUp(statement: Statement, error: unknown): void {
    this.#port.onError(error);
    if (statement !== this.#statement) return;
    statement.fault ??= new SqlFault(SYSTEM_ERROR, "The SQL port lost its own connection to the database.");
    this.#end({ ...this.failed({ C: "RCERR" }), S: "FATAL", V: "FATAL" });
  }
}
