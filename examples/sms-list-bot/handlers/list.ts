import { defineHandler, type Queryable } from "rowcall";
import { type Command, parseCommand } from "../commands.ts";
import { listTexts } from "../replies.ts";

async function showList(db: Queryable): Promise<string[]> {
  const { rows } = await db.query("select body from list_item order by id");
  return listTexts(rows.map((row) => row.body));
}

async function apply(command: Command, messageId: string, db: Queryable): Promise<string[]> {
  switch (command.kind) {
    case "ignore":
      return [];
    case "explain":
      return [command.reply];
    case "list":
      return showList(db);
    case "add":
      await db.query("insert into list_item (message_id, body) values ($1, $2)", [messageId, command.item]);
      return ["Item added", ...(await showList(db))];
    case "delete": {
      const { rowCount } = await db.query(
        `delete from list_item
         where id = (select id from (select id, row_number() over (order by id) as n from list_item) l where n = $1::numeric)`,
        [command.number],
      );
      return [rowCount ? "Item deleted" : `Error: No entry for ${command.number}`];
    }
  }
}

export default defineHandler({
  table: "twilio.message",
  when: ({ row }) => row.direction === "inbound",
  // Everyone shares one list, so "del 2" depends on every text before it.
  order: "table",
  // The change and its replies commit with the event, so a retry never deletes a second item.
  transaction: true,
  async handle({ row }, { db }) {
    const command = parseCommand(row.body ?? "", (row.num_media ?? 0) > 0);
    for (const reply of await apply(command, row.id, db)) {
      await db.query('insert into outbox ("from", "to", body) values ($1, $2, $3)', [
        row.to,
        row.from,
        reply,
      ]);
    }
  },
});
