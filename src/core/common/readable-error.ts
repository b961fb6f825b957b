import { isAbsolute } from "node:path";
import { fileURLToPath } from "node:url";
import { displayPath, isPackageFile } from "./paths.ts";

interface Frame {
  name: string | undefined;
  /** With forward slashes. */
  file: string;
  position: string;
}

const FRAME = /^\s+at (?:async )?(?:(.*?) \((.+?)(:\d+:\d+)\)|(.+?)(:\d+:\d+))$/;
/** The packages through which Rowcall loads and calls a handler, and runs its queries. */
const PLUMBING = /\/node_modules\/(rowcall|pg|pg-[\w-]+|graphile-worker|p-limit|tsx|jiti)\//;
const MAX_FRAMES = 10;

function pathOf(location: string): string {
  try {
    return location.startsWith("file:") ? fileURLToPath(location) : location.replace(/\?.*/, "");
  } catch {
    return location;
  }
}

/** The frames that are in a file, as Node's own are not. */
function framesOf(stack: string): Frame[] {
  return stack.split("\n").flatMap((line) => {
    const match = FRAME.exec(line);
    const file = pathOf(match?.[2] ?? match?.[4] ?? "").replaceAll("\\", "/");
    return match && isAbsolute(file) ? { name: match[1], file, position: match[3] ?? match[5] ?? "" } : [];
  });
}

/** Where Rowcall's code is, in a stack's own terms. In a bundle it has no folder of its own. */
const ownRoot = (): string | undefined =>
  /^(.*\/)src\/core\/common\/[^/]+$/.exec(framesOf(new Error().stack ?? "")[0]?.file ?? "")?.[1];

/** The frames that are neither Node's nor those of Rowcall and its plumbing. */
function withoutPlumbing(frames: Frame[]): Frame[] {
  const root = ownRoot();
  const isOwn = (file: string): boolean =>
    !!root && ["src/", "handlers/"].some((folder) => file.startsWith(root + folder));
  return frames.filter(({ file }) => !PLUMBING.test(file) && !isOwn(file));
}

const isUsers = ({ file }: Frame): boolean => !isPackageFile(file);
const placeOf = ({ file, position }: Frame): string => displayPath(file) + position;

/** The places in the user's own files that a stack passes through, innermost first. */
export const usersPlaces = (stack: string): string[] =>
  withoutPlumbing(framesOf(stack)).filter(isUsers).map(placeOf);

/** An error as indented lines for a terminal: the user's file and line, the message, and the calls that led there. */
export function readableError({
  message,
  code,
  stack = "",
}: {
  message: string;
  code?: unknown;
  stack?: string;
}): string {
  // A message may have lines that look like frames.
  const all = framesOf(stack.replace(message, ""));
  const frames = withoutPlumbing(all);
  const first = frames.find(isUsers);
  const kind = /^\w+Error\b/.exec(stack)?.[0];
  // With neither a code nor anyone else's frame, this may be a bug in Rowcall, and its frames are all there is to go on.
  const isBug = frames.length === 0 && !code && /^(Type|Range|Reference)Error$/.test(kind ?? "");
  // Of a library's frames, the one that threw is enough.
  const calls = first ? frames.filter((frame, at) => at === 0 || isUsers(frame)) : isBug ? all : frames;
  const lines = [
    ...(first ? [placeOf(first)] : []),
    ...`${kind ? `${kind}: ` : ""}${message}${code ? ` (${code})` : ""}`.split("\n"),
    ...(first && calls.length === 1 ? [] : calls.slice(0, MAX_FRAMES)).map((frame) =>
      frame.name ? `  at ${frame.name} (${placeOf(frame)})` : `  at ${placeOf(frame)}`,
    ),
  ];
  return lines.map((line) => `    ${line}\n`).join("");
}
