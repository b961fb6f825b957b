// The build replaces this module with the values that it exports; see scripts/inline.mjs.
import { readSql } from "../../core/install/sql-files.ts";

export const SCRIPT: string[] = readSql("port");
