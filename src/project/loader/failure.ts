import { codeOf, messageOf, RowcallError } from "../../core/common/errors.ts";
import { displayPath } from "../../core/common/paths.ts";
import { usersPlaces } from "../../core/common/readable-error.ts";

/** The likely cause of an error that does not name it. */
const HINTS: [RegExp, string][] = [
  [
    /Top-level await is currently not/,
    'Move the await into a function, or add "type": "module" to package.json.',
  ],
  [
    /\bReact is not defined/,
    'Set "jsx": "react-jsx" in tsconfig.json, and see that its "include" covers the file.',
  ],
  [
    /Column type for .* is not defined|TypeInfo not known/,
    'tsx does not follow "emitDecoratorMetadata". Give the decorator its type, as in @Column("text"), or compile with tsc and run the output.',
  ],
  [
    /decorators only work when experimental|reading 'constructor'/,
    'If it uses decorators, set "experimentalDecorators" in tsconfig.json, and see that its "include" covers the file.',
  ],
  [
    /Cannot find (module|package) '(@\/|~|#|\$)/,
    'An alias must be among the "paths" of the tsconfig.json in the current folder, or of the one that TSX_TSCONFIG_PATH names.',
  ],
  [/^Cannot find (module|package)/, "Correct the import, or install the package."],
];

/** A loader's message, with paths as the user would type them. */
export function reasonOf(error: unknown): string {
  return messageOf(error)
    .replace(/^Transform failed with \d+ errors?:\n/, "")
    .replace(/\nRequire stack:\n- (.*)[\s\S]*/, " imported from $1")
    .replaceAll(`${process.cwd()}/`, "")
    .trim();
}

/** The lines in the project's own files that led to an error, innermost first. */
function places(error: unknown): string[] {
  // An import that cannot be linked has no frame, but a first line that says where it is.
  const stack = String((error as Error | undefined)?.stack).replace(/^(\S+:\d+)\n/, "    at $1:0\n");
  return [...new Set(usersPlaces(stack).map((place) => place.replace(/:\d+$/, "")))];
}

/** Says which of the user's files is at fault, which is often not the one that was asked for. */
export function importFailed(path: string, cause: unknown, runner?: string): RowcallError {
  const [file, reason, thrownAt] = [displayPath(path), reasonOf(cause), places(cause)];
  const isLoaders =
    (cause as Error | undefined)?.name === "TransformError" || /MODULE/.test(codeOf(cause) ?? "");
  const here = thrownAt[0]?.startsWith(`${file}:`) && !isLoaders ? thrownAt.shift() : file;
  const fix = runner
    ? `Handlers are loaded by ${runner} here, so that its mocks apply. Fix the file, or set ${runner} up to load it as it does your other code.`
    : (HINTS.find(([pattern]) => pattern.test(reason))?.[1] ??
      (isLoaders ? "Fix that file." : "Fix that, or move the code that can fail into a function."));
  const lines = [
    `${here}: ${isLoaders ? "it could not be loaded" : "it threw while being imported"}: ${reason}`,
    ...(isLoaders ? [] : thrownAt.map((place) => `    at ${place}`)),
    fix,
  ];
  return new RowcallError("import_failed", lines.join("\n"), { cause });
}
