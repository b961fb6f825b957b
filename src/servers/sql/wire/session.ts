import type { Interceptor } from "./interceptor.ts";
import type { Pipeline } from "./pipeline.ts";

/** What the two directions of a connection share, once it has logged in. */
export interface Session {
  pipeline: Pipeline;
  interceptor: Interceptor;
  /** The settings that the server has reported, by their names in lower case. */
  parameters: Map<string, string>;
  /** Writes to the server. */
  send(bytes: Buffer): void;
}
