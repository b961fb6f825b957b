import { cpSync, readdirSync } from "node:fs";
import { join, relative } from "node:path";
import { filesIn, project, ROOT, withPackages } from "../../support/project.ts";

/** The files that one of a release's pages shows, or those of them whose paths match. */
export const samplesIn = (release, page, pattern = /./) =>
  Object.fromEntries(
    Object.entries(filesIn(relative(ROOT, join(release.dir, page)))).filter(([path]) => pattern.test(path)),
  );

/** The TypeScript on all of a release's pages, with a folder for each page. */
export function allSamples(release) {
  const pages = ["docs", "examples"].flatMap((folder) =>
    readdirSync(join(release.dir, folder), { recursive: true })
      .filter((file) => file.endsWith(".md"))
      .map((file) => join(folder, file)),
  );
  return Object.fromEntries(
    ["README.md", ...pages].flatMap((page) =>
      Object.entries(samplesIn(release, page, /\.ts$/)).map(([path, code]) => [`${page}/${path}`, code]),
    ),
  );
}

/** A project on today's package that holds a copy of one of a release's folders. */
export function projectFrom(release, folder, files, env) {
  const app = withPackages(project(files, env));
  cpSync(join(release.dir, folder), app.dir, { recursive: true });
  return app;
}
