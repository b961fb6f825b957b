import { withArena } from "../arena.js";
import { idleCpu } from "../cpu.js";

const NAME = "50 handlers on 50 tables";

export const rest = {
  title: "Idle, as a share of one core",
  columns: ["worker %", "Postgres %"],
  entries: {
    [NAME]: (server) =>
      withArena(server, "Rowcall", { handlers: 50, tables: 50 }, async (arena) =>
        idleCpu(arena, await arena.start()),
      ),
  },
};
