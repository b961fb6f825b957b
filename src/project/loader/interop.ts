// Release 0.1 let an ES module import from CommonJS as a bundler does. Node is stricter: it finds only the names that
// it can see in the text, and its default is all of `module.exports`. Some of what breaks would show only when a
// handler is called, too late for another loader. So such an import goes through a module that fills in what the
// importer reads and Node lacks. Whatever Node does give stays as it is.

const NAME = "[A-Za-z_$][\\w$]*";
const literally = (text: string): string => text.replace(/[^\w]/g, "\\$&");
const captures = (code: string, pattern: string): string[] =>
  [...code.matchAll(new RegExp(pattern, "g"))].map(([, found]) => found ?? "");

/** The names that `{ a, b as c, d: e }` takes. */
const listed = (list: string): string[] =>
  captures(list.replace(/\/\/.*|\/\*[\s\S]*?\*\//g, ""), `(?:^|,)\\s*(?!type\\s+(?!as\\s)\\w)(${NAME})`);

/** The properties that code reads from an expression, which is given as a pattern. */
const readFrom = (code: string, expression: string): string[] => [
  ...captures(code, `(?<![\\w$.])${expression}\\s*\\??\\.\\s*(${NAME})`),
  ...captures(code, `\\{([^{}]*)\\}\\s*=\\s*${expression}(?![\\w$.(])`).flatMap(listed),
];

/** A namespace that is passed on whole may have its keys listed, so it must get no more of them. */
const isPassedOn = (code: string, name: string): boolean =>
  new RegExp(`(\\.{3}|[([{,:])\\s*${name}\\s*[)\\]},]`).test(code);

/** The source of a module to stand between `code` and a CommonJS module, which it imports as `target`. */
export function bridge(code: string, specifier: string, target: string): string | undefined {
  // It would be given the bridge's URL.
  if (code.includes("import.meta.resolve")) return undefined;
  const from = `\\s*["']${literally(specifier)}["']`;
  const awaited = `await\\s+import\\(${from}\\s*\\)`;
  const clauses = captures(
    code,
    `\\b(?:import|export)\\b([\\w$\\s,*]*(?:\\{[^{}]*\\})?)\\s*from${from}`,
  ).join("\n;");
  const namespaces = [
    ...captures(clauses, `\\*\\s*as\\s+(${NAME})`),
    ...captures(code, `(?<![\\w$])(${NAME})\\s*=\\s*${awaited}`),
  ];
  const names = new Set([
    ...captures(clauses, "\\{([^{}]*)\\}").flatMap(listed),
    ...[
      ...namespaces.map(literally).filter((name) => !isPassedOn(code, name)),
      awaited,
      `${awaited}\\s*\\)`,
    ].flatMap((expression) => readFrom(code, expression)),
  ]);
  // A namespace with a `then` would be taken for a promise.
  for (const name of ["default", "then"]) names.delete(name);

  const defaults = captures(clauses, `(?:^|;)\\s*(?!type\\s)(${NAME})`).map(literally);
  const reads = defaults.flatMap((name) => readFrom(code, name));
  const isCalled = defaults.some((name) =>
    new RegExp(`(?<![\\w$.])${name}\\s*(<[^<>]*>)?\\(|\\b(new|extends)\\s+${name}(?![\\w$.])`).test(code),
  );
  if (names.size === 0 && reads.length === 0 && !isCalled) return undefined;

  return `import * as found from ${JSON.stringify(target)}; export * from ${JSON.stringify(target)};
    const all = found.default, inner = all?.__esModule ? all.default : undefined;
    const isInner = (name) => !(name in all) && name in Object(inner);
    const meansInner = inner && (${isCalled} && typeof all !== "function" || ${JSON.stringify(reads)}.some(isInner));
    export default meansInner ? inner : all;
    ${[...names].map((name, at) => `const _${at} = "${name}" in found ? found.${name} : all?.${name}; export { _${at} as ${name} };`).join("\n")}`;
}
