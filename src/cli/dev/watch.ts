import { type FSWatcher, readdirSync, unwatchFile, watch, watchFile } from "node:fs";
import { basename, dirname, join } from "node:path";

const SOURCE = /(?<!\.d)\.([cm]?[jt]s|[jt]sx|sql)$|^(\.env|package\.json|tsconfig.*\.json)$/;
const SKIPPED = /^\.|^(node_modules|dist|build|coverage)$/;
const MAX_FOLDERS = 2000;
const SETTLE_MS = 100;
const POLL_MS = 250;

export interface Watcher {
  /** Reports this file too, wherever it is and whatever its name. */
  follow(path: string): void;
  close(): void;
}

/** Reports saved source files under some folders, a burst at a time. A recursive fs.watch would walk node_modules. */
export function watchSources(roots: readonly string[], onChange: (paths: string[]) => void): Watcher {
  const watchers = new Map<string, FSWatcher>();
  const followed = new Set<string>();
  const changed = new Set<string>();
  let timer: NodeJS.Timeout | undefined;

  const settled = (): void => {
    closeAll();
    for (const root of roots) add(root);
    const paths = [...changed];
    changed.clear();
    if (paths.length > 0) onChange(paths);
  };
  const settleSoon = (): void => {
    clearTimeout(timer);
    timer = setTimeout(settled, SETTLE_MS);
  };
  const add = (folder: string): void => {
    if (watchers.has(folder) || watchers.size >= MAX_FOLDERS) return;
    try {
      const watcher = watch(folder, (kind, name) => {
        if (name && SOURCE.test(name)) changed.add(join(folder, name));
        else if (kind !== "rename") return;
        settleSoon();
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
  return {
    follow(path) {
      if (followed.has(path) || (watchers.has(dirname(path)) && SOURCE.test(basename(path)))) return;
      followed.add(path);
      // Polled, since a build may delete its output folder and make another, which no watcher would survive.
      watchFile(path, { interval: POLL_MS }, (now, before) => {
        // It calls once for a file that does not exist yet.
        if (now.mtimeMs === 0 && before.mtimeMs === 0) return;
        changed.add(path);
        settleSoon();
      });
    },
    close() {
      clearTimeout(timer);
      closeAll();
      for (const path of followed) unwatchFile(path);
    },
  };
}
