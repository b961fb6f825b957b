import type pg from "pg";
import { messageOf } from "../../core/common/errors.ts";
import { printable } from "../../core/common/logger.ts";
import { Alarm } from "../../core/common/time.ts";
import type { Config } from "../../project/config.ts";
import { count, print, printError, printTable } from "../support/output.ts";
import { Connection, databaseLabel, explainSql } from "./connection.ts";
import { nextStatement, type Statement, statementsOf } from "./statements.ts";
import { Terminal } from "./terminal.ts";

const MAX_ROWS = 100;
const IDLE_MS = 3_600_000;
/** As in psql. */
const TRANSACTION_MARKS = { none: "", open: "*", failed: "!" };

function show({ command, rowCount, fields, rows }: pg.QueryArrayResult<(string | null)[]>): void {
  if (fields.length > 0)
    printTable(
      fields.map(({ name }) => name),
      rows.slice(0, MAX_ROWS).map((row) => row.map((cell) => cell ?? "null")),
    );
  const cut = rows.length > MAX_ROWS ? ` (the first ${MAX_ROWS} are shown)` : "";
  if (command) print(`${command} ${rowCount ?? ""}`.trimEnd() + cut);
}

/** As the terminal does for a Ctrl-C, when it is not handing each key to the prompt. */
const stopDev = (): void => void process.emit("SIGINT");

/** Runs each statement that is typed when its `;` comes, all on one connection, so that transactions work. */
export class SqlPrompt {
  readonly terminal = new Terminal();
  /** Resolves when the input has ended or `dev` is stopping, and the connection is closed. */
  readonly done: Promise<void>;
  readonly #config: Config;
  readonly #stopped: AbortSignal;
  readonly #label: string;
  readonly #alarm: Alarm;
  #connection: Connection | undefined;
  /** What has been entered and has not run. */
  #text = "";
  /** Why the next statement must not run, if it must not. */
  #refusal: string | undefined;
  #owesHint = true;

  constructor(config: Config, stopped: AbortSignal) {
    this.#config = config;
    this.#stopped = stopped;
    this.#label = printable(databaseLabel(config) ?? "");
    this.#alarm = new Alarm(stopped);
    this.terminal.lines
      .on("line", (line) => {
        this.#owesHint ||= line.trim() === "";
        this.#text += `${line}\n`;
        this.#alarm.ring();
      })
      .on("SIGINT", () => this.#interrupt())
      .on("close", () => this.#alarm.ring());
    stopped.addEventListener("abort", () => this.terminal.lines.close());
    print("Type SQL, and end each statement with ; to run it. Saving a file reloads the handlers.");
    this.done = this.#run();
  }

  get inTransaction(): boolean {
    return (this.#connection?.transaction ?? "none") !== "none";
  }

  get #backslashEscapes(): boolean {
    return this.#connection?.backslashEscapes ?? false;
  }

  async #run(): Promise<void> {
    for (;;) {
      await Connection.with(this.#config, this.#stopped, (connection) => this.#serve(connection)).catch(
        (error) => this.#fail(messageOf(error)),
      );
      if (this.#connection?.lost) this.#connection = undefined;
      // It connects again only for a statement, or a database that is down would fill the screen.
      while (!this.terminal.closed) {
        await this.#waitForInput();
        if (nextStatement(this.#text, 0, false)) break;
      }
      if (this.terminal.closed) break;
    }
    this.#dropAll();
    if (this.inTransaction) printError("The open transaction was rolled back.");
    this.#connection = undefined;
    if (!this.#stopped.aborted) print("The SQL prompt is closed. Ctrl-C stops `rowcall dev`.");
  }

  /** Returns when the input ends or the connection breaks. */
  async #serve(connection: Connection): Promise<void> {
    this.#connection = connection;
    connection.client
      .on("notice", ({ severity, message }) => print(`${severity}: ${message}`))
      .on("error", () => this.#alarm.ring());
    while (!this.#stopped.aborted && !connection.lost) {
      const statement = nextStatement(this.#text, 0, connection.backslashEscapes);
      const backslash = statement?.tokens.find(({ text }) => text === "\\");
      if (backslash) await this.#refuseCommand(backslash.at);
      else if (statement && !statement.awaits) await this.#execute(connection, statement);
      else if (this.terminal.closed) return;
      else await this.#waitForInput(statement?.awaits);
    }
    if (!connection.lost || this.#stopped.aborted) return;
    const undone = this.inTransaction ? "its open transaction and its settings" : "its settings";
    const wasInTransaction = this.inTransaction;
    connection.transaction = "none";
    await this.#fail(
      `The prompt lost its connection (${messageOf(connection.lost)}), and with it ${undone}. The next statement connects again.`,
    );
    // Whoever is typing may still count on being able to roll back.
    if (wasInTransaction) this.#refusal = "the transaction that it was meant for is gone";
  }

  async #waitForInput(awaits?: string): Promise<void> {
    if (awaits && this.#owesHint) {
      print(`Nothing has run yet: the statement needs its ${awaits} first. Ctrl-C drops it.`);
      this.#owesHint = false;
    }
    const state = !awaits ? "=" : ({ ";": "-", end: "-", ")": "(" }[awaits] ?? awaits[0]);
    this.terminal.show(
      `${this.#label}${state}${TRANSACTION_MARKS[this.#connection?.transaction ?? "none"]}> `,
    );
    await this.#alarm.wait(IDLE_MS);
  }

  async #execute(connection: Connection, { at, end, tokens }: Statement): Promise<void> {
    const [text, refusal] = [this.#text.slice(at, end), this.#refusal];
    this.#text = this.#text.slice(end);
    this.#refusal = undefined;
    this.terminal.show("");
    if (refusal) return this.#fail(`That statement was not run, since ${refusal}.`);
    try {
      const result = await connection.run(text);
      show(result);
      if (result.command === "ROLLBACK" && ["commit", "end"].includes(tokens[0]?.text ?? ""))
        await this.#fail("Nothing was committed, since the transaction had failed.");
    } catch (error) {
      if (!connection.lost) await this.#fail(`ERROR: ${explainSql(error)}`);
      else printError("The statement got no answer, so check whether it took effect.");
    }
  }

  /** What follows a command such as `\c other` was not meant for this session, and `\g` must not end a statement. */
  async #refuseCommand(at: number): Promise<void> {
    const [line = ""] = this.#text.slice(at).split("\n", 1);
    const [command] = line.split(/\s/, 1);
    const rest = this.#text.slice(at + line.length);
    this.#text = this.#text.slice(0, at);
    if (command === "\\q") return stopDev();
    this.#dropText();
    this.#text = rest;
    await this.#fail(`${command} is a command of psql, and this prompt takes only SQL. Use psql for it.`);
  }

  /** Reports a failure, and passes over the statements that came with it, which may rely on it having worked. */
  async #fail(message: string): Promise<void> {
    printError(message);
    await this.terminal.pasteEnded();
    this.#text += this.terminal.takeLine();
    const rest = statementsOf(this.#text, this.#backslashEscapes);
    // An unfinished one is still read to its end, or its second half could be taken for a statement.
    const unfinished = rest.at(-1)?.awaits ? rest.pop() : undefined;
    this.#text = unfinished ? this.#text.slice(unfinished.at) : "";
    if (unfinished) this.#refusal = "it came with one that failed";
    this.#owesHint ||= unfinished !== undefined;
    if (rest.length > 0) printError(`Not run: the ${count(rest.length, "statement")} after that.`);
    if (this.#connection?.transaction === "failed" && !this.#connection.lost)
      printError("The transaction has failed. Type rollback; to end it.");
  }

  /** Ctrl-C cancels what is running or drops what is typed. With neither, it stops `dev`. */
  #interrupt(): void {
    const dropped = this.#dropAll();
    if (this.#connection?.running) this.#connection.cancel();
    else if (!dropped) stopDev();
    this.#alarm.ring();
  }

  #dropAll(): boolean {
    this.#text += this.terminal.takeLine();
    return this.#dropText();
  }

  #dropText(): boolean {
    const statement = nextStatement(this.#text, 0, this.#backslashEscapes);
    const text = statement && this.#text.slice(statement.at).trim().replace(/\s+/g, " ");
    if (text) printError(`Dropped, and not run: ${text.length > 60 ? `${text.slice(0, 60)}…` : text}`);
    if (text) this.#refusal = undefined;
    this.#text = "";
    return text !== undefined;
  }
}
