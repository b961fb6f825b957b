import { SqlFault, SYSTEM_ERROR, UNSUPPORTED } from "./common/faults.ts";
import type { SyncedTable } from "./common/tables.ts";
import type { Rewriter } from "./rewrite/rewriter.ts";
import type { Backend, Fields, Interceptor, Rewritten } from "./wire/interceptor.ts";
import { Ledger } from "./writes/ledger.ts";
import { type Performing, perform } from "./writes/perform.ts";
import { withEarlier, withOutcome } from "./writes/report.ts";
import { digestOf, type Reply, type Request, type Requests } from "./writes/requests.ts";
import { Written } from "./writes/written.ts";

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

/** One client of the port. The notices are those of sql/port/5-send.sql. */
export class Connection implements Interceptor {
  readonly #port: Port;
  readonly #end: (error: Fields) => void;
  #backend: Backend | undefined;
  #statement: Statement | undefined;
  /** What the batch's completed statements have written. */
  #earlier: Written | undefined;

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
    const [statement, earlier] = [this.#statement, this.#earlier];
    const encoding = this.#backend?.parameter("client_encoding");
    const told = withEarlier(statement ? withOutcome(error, statement, encoding) : error, earlier, encoding);
    this.ready();
    return told;
  }

  completed(): void {
    const ledger = this.#statement?.ledger;
    this.#statement = undefined;
    ledger?.halt();
    if (!ledger?.hasWritten) return;
    this.#earlier ??= new Written();
    this.#earlier.addAll(ledger.written);
  }

  ready(): void {
    this.completed();
    this.#earlier = undefined;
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
    const { requests } = this.#port;
    if (!(await entered)) return;
    if (!(await requests.isVouchedFor(digest))) return requests.reply(digest, false);
    const reply = await this.#perform(text, statement.ledger).catch((fault): Reply => {
      if (!(fault instanceof SqlFault)) throw fault;
      statement.fault = fault;
      return false;
    });
    statement.asked = undefined;
    await requests.reply(digest, reply);
  }

  async #perform(text: Buffer, ledger: Ledger): Promise<Reply> {
    if (await this.#port.requests.isOpenToForgery())
      throw new SqlFault(
        "42501",
        "A grant or a trigger in the schema rowcall_sql would let a role forge writes. Run `rowcall install` to take back such grants, and drop any trigger of yours there.",
      );
    const request: Request = JSON.parse(text.toString());
    const table = this.#port.tables.get(request.table);
    if (!table) throw new SqlFault(UNSUPPORTED, `This worker does not sync ${request.table}.`);
    return perform({ ...this.#port, table }, request, ledger);
  }

  /** The statement cannot be reached through the database, so its connection is ended. */
  #giveUp(statement: Statement, error: unknown): void {
    this.#port.onError(error);
    if (statement !== this.#statement) return;
    statement.fault ??= new SqlFault(SYSTEM_ERROR, "The SQL port lost its own connection to the database.");
    this.#end({ ...this.failed({ C: "RCERR" }), S: "FATAL", V: "FATAL" });
  }
}
