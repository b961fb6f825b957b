import type * as PgQuery from "libpg-query";
import { messageOf, RowcallError } from "../../../core/common/errors.ts";

/** Postgres's own parser. Its offsets count bytes of UTF-8. */
export type Parser = Pick<typeof PgQuery, "parseSync" | "scanSync">;

const PACKAGE = "libpg-query";

export async function loadParser(): Promise<Parser> {
  try {
    // No bundler may follow this, since the package reads a WebAssembly file from its own folder.
    const parser: typeof PgQuery = await import(
      /* webpackIgnore: true */ /* turbopackIgnore: true */ /* @vite-ignore */ PACKAGE
    );
    await parser.loadModule();
    return parser;
  } catch (cause) {
    throw new RowcallError(
      "sql_parser",
      `The SQL port could not load ${PACKAGE} (${messageOf(cause)}). If the worker is bundled, run \`npm install ${PACKAGE}@18\` where it runs.`,
      { cause },
    );
  }
}
