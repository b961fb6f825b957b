import { relative } from "node:path";

/** A path as the user would type it. */
export function displayPath(path: string): string {
  const near = relative(process.cwd(), path);
  return near.startsWith("..") ? path : near || ".";
}

/** Whether a path or a file URL is in an installed package. */
export const isPackageFile = (path: string): boolean => /[/\\]node_modules[/\\]/.test(path);
