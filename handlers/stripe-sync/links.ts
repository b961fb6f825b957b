import type { AnyRow, Queryable } from "../../src/core/handler/define.ts";
import type { Session } from "../../src/sources/engine/session.ts";

/** What both sides were when they last agreed. */
export interface Base {
  /** By column: the table's value and Stripe's, each in canonical form. */
  fields: Record<string, [table: string | null, stripe: string | null]>;
  price?: string;
  archived?: boolean;
  /** The prices that were active when the row's was taken away. */
  otherPrices?: string[];
  /** The row is gone, and its object was deleted or archived for it, or else left as it was. */
  retired?: "removed" | "left";
  /** The parameters of a create that has not been seen to finish. */
  creating?: AnyRow;
}

export interface Link {
  rowKey: string;
  objectId: string | null;
  /** Changes with each agreement. Creates derive their idempotency keys from it. */
  nonce: string;
  base: Base;
}

const MATCH = "(source, pairing) = ($1, $2)";

/** One sync's rows of rowcall.link. */
export class Links {
  readonly #db: Queryable;
  readonly #session: Session;
  readonly #scope: string[];

  constructor(db: Queryable, session: Session, pairing: string) {
    this.#db = db;
    this.#session = session;
    this.#scope = [session.provider.name, pairing];
  }

  /** Holds a row or an object until the handler's transaction ends. Take an object's before a row's. */
  async lock(kind: "row" | "object", id: string): Promise<void> {
    await this.#db.query("select rowcall.lock_link($1, $2)", [
      this.#session.provider.name,
      JSON.stringify([...this.#scope, kind, id]),
    ]);
  }

  async find(by: "row_key" | "object_id", id: string): Promise<Link | undefined> {
    const { rows } = await this.#db.query(
      `select json_build_object('rowKey', row_key, 'objectId', object_id, 'nonce', nonce, 'base', base)::text as link
       from rowcall.link where ${MATCH} and ${by} = $3`,
      [...this.#scope, id],
    );
    return rows[0] && JSON.parse(rows[0].link);
  }

  /** Records a create before it is sent. It commits at once, so that it outlives a crash. */
  async intend(rowKey: string, base: Base): Promise<Link> {
    await this.#session.database.rows(
      `insert into rowcall.link (source, pairing, row_key, base) values ($1, $2, $3, $4)
       on conflict (source, pairing, row_key) do update set object_id = null, base = excluded.base, nonce = excluded.nonce`,
      [...this.#scope, rowKey, JSON.stringify(base)],
    );
    return (await this.find("row_key", rowKey)) as Link;
  }

  /** Takes back `intend`, at once. */
  async abandon(rowKey: string): Promise<void> {
    await this.#session.database.rows(
      `delete from rowcall.link where ${MATCH} and row_key = $3 and object_id is null`,
      [...this.#scope, rowKey],
    );
  }

  /** Pairs a row with an object. Another transaction that wants the object waits, and then fails. */
  async claim(rowKey: string, objectId: string, base: Base): Promise<Link> {
    await this.#db.query(
      `insert into rowcall.link (source, pairing, row_key, object_id, base, nonce) values ($1, $2, $3, $4, $5, md5($2 || $3 || $4)::uuid)
       on conflict (source, pairing, row_key) do update set object_id = excluded.object_id, base = excluded.base`,
      [...this.#scope, rowKey, objectId, JSON.stringify(base)],
    );
    return (await this.find("row_key", rowKey)) as Link;
  }

  async save(rowKey: string, objectId: string, base: Base): Promise<void> {
    await this.#db.query(
      `update rowcall.link set object_id = $4, base = $5, nonce = gen_random_uuid()
       where ${MATCH} and row_key = $3 and (object_id, base) is distinct from ($4, $5::jsonb)`,
      [...this.#scope, rowKey, objectId, JSON.stringify(base)],
    );
  }

  /**
   * Frees a row's key but keeps its object taken, so that what is left in Stripe is not mistaken for a new object.
   * Do it `atOnce` if `intend` may follow, which would otherwise wait for this very transaction.
   */
  async retire(rowKey: string, retired: Base["retired"], atOnce = false): Promise<void> {
    const statement = `update rowcall.link set row_key = 'retired ' || object_id, base = $4 where ${MATCH} and row_key = $3 and object_id is not null`;
    const values = [...this.#scope, rowKey, JSON.stringify({ fields: {}, retired })];
    await (atOnce ? this.#session.database.rows(statement, values) : this.#db.query(statement, values));
  }

  async remove(rowKey: string): Promise<void> {
    await this.#db.query(`delete from rowcall.link where ${MATCH} and row_key = $3`, [
      ...this.#scope,
      rowKey,
    ]);
  }
}
