// The build replaces this module with the values that it exports; see scripts/inline.mjs.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { packageRoot, VERSION } from "../common/package.ts";
import { readSql } from "./sql-files.ts";

/** The SQL of one release. */
export interface Release {
  version: string;
  /** Orders releases. Each one whose SQL differs from the last has a higher number. */
  revision: number;
  migrations: string[];
  /** The number of the last migration whose first line is `-- breaking`, or 1. */
  format: number;
  functions: string[];
  views: string[];
  checksum: string;
}

function readRelease(): Release {
  const [migrations, functions, views] = [readSql("migrations"), readSql("functions"), readSql("views")];
  return {
    version: VERSION,
    revision: Number(readFileSync(join(packageRoot(), "sql/revision"), "utf8")),
    migrations,
    format: Math.max(1, migrations.findLastIndex((text) => /^-- breaking\b/.test(text)) + 1),
    functions,
    views,
    checksum: createHash("sha256")
      .update([...migrations, ...functions, ...views].join("\n"))
      .digest("hex"),
  };
}

export const RELEASE: Release = readRelease();
