import { type FSWatcher, readdirSync, watch } from "node:fs";
import { join } from "node:path";

const SOURCE = /\.([cm]?[jt]s|sql)$|^\.env$/;
const SKIPPED = /^\.|^(node_modules|dist|build|coverage)$/;
const MAX_FOLDERS = 2000;
const SETTLE_MS = 100;

/** Reports saved source files under some folders, a burst at a time. A recursive fs.watch would walk node_modules. */
export function watchSources(roots: readonly string[], onChange: (paths: string[]) => void): () => void {
  const watchers = new Map<string, FSWatcher>();
  const changed = new Set<string>();
  let timer: NodeJS.Timeout | undefined;

  const settled = (): void => {
    closeAll();
    for (const root of roots) add(root);
    const paths = [...changed];
    changed.clear();
    if (paths.length > 0) onChange(paths);
  };
  const add = (folder: string): void => {
    if (watchers.has(folder) || watchers.size >= MAX_FOLDERS) return;
    try {
      const watcher = watch(folder, (kind, name) => {
        if (name && SOURCE.test(name) && !name.endsWith(".d.ts")) changed.add(join(folder, name));
        else if (kind !== "rename") return;
        clearTimeout(timer);
        timer = setTimeout(settled, SETTLE_MS);
      });
      watchers.set(
        folder,
        watcher.on("error", () => watcher.close()),
      );
      for (const entry of readdirSync(folder, { withFileTypes: true })) {
        if (entry.isDirectory() && !SKIPPED.test(entry.name)) add(join(folder, entry.name));
      }
    } catch {
      // A folder that has gone, or cannot be read, has nothing to reload.
    }
  };
  const closeAll = (): void => {
    for (const watcher of watchers.values()) watcher.close();
    watchers.clear();
  };

  for (const root of roots) add(root);
  return () => {
    clearTimeout(timer);
    closeAll();
  };
}
