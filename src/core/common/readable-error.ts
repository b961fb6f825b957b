import { isAbsolute, relative } from "node:path";
import { fileURLToPath } from "node:url";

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

function placeOf({ file, position }: Frame): string {
  const near = relative(process.cwd(), file);
  return (near.startsWith("..") ? file : near) + position;
}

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
  const root = ownRoot();
  const isPlumbing = ({ file }: Frame): boolean =>
    PLUMBING.test(file) || (!!root && ["src/", "handlers/"].some((folder) => file.startsWith(root + folder)));
  // A message may have lines that look like frames.
  const all = framesOf(stack.replace(message, ""));
  const frames = all.filter((frame) => !isPlumbing(frame));
  const first = frames.find(({ file }) => !file.includes("/node_modules/"));
  const kind = /^\w+Error\b/.exec(stack)?.[0];
  // With neither a code nor anyone else's frame, this may be a bug in Rowcall, and its frames are all there is to go on.
  const isBug = frames.length === 0 && !code && /^(Type|Range|Reference)Error$/.test(kind ?? "");
  // Of a library's frames, the one that threw is enough.
  const calls = first
    ? frames.filter((frame, at) => at === 0 || !frame.file.includes("/node_modules/"))
    : isBug
      ? all
      : frames;
  const lines = [
    ...(first ? [placeOf(first)] : []),
    ...`${kind ? `${kind}: ` : ""}${message}${code ? ` (${code})` : ""}`.split("\n"),
    ...(first && calls.length === 1 ? [] : calls.slice(0, MAX_FRAMES)).map((frame) =>
      frame.name ? `  at ${frame.name} (${placeOf(frame)})` : `  at ${placeOf(frame)}`,
    ),
  ];
  return lines.map((line) => `    ${line}\n`).join("");
}
