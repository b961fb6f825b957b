export type Child = Node | string | number | false | null | undefined | Child[];
type Attributes = Record<string, string | number | boolean | undefined | ((event: Event) => unknown)>;

const SVG = new Set(["svg", "path", "rect", "line"]);
const LISTENERS = ["onclick", "onsubmit", "onchange"] as const;

/** Makes an element, as in `h("p.muted", { title }, text)`. A string is always text, never markup. */
export function h(selector: string, attributes: Attributes = {}, ...children: Child[]): Element {
  const [tag = "div", ...classes] = selector.split(".");
  const element = SVG.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  if (classes.length > 0) element.setAttribute("class", classes.join(" ").trim());
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Object.assign(element, { [name]: value });
    else if (value !== undefined && value !== false)
      element.setAttribute(name, value === true ? "" : String(value));
  }
  const append = (child: Child): void => {
    if (Array.isArray(child)) child.forEach(append);
    else if (child instanceof Node) element.append(child);
    else if (child || child === 0) element.append(String(child));
  };
  append(children);
  return element;
}

/** Makes what is on the page look like `wanted`, in place, so that an update keeps focus, typing and selections. */
export function morph(shown: Node, wanted: Node): void {
  if (!(shown instanceof Element && wanted instanceof Element)) {
    if (!shown.isEqualNode(wanted)) shown.parentNode?.replaceChild(wanted, shown);
    return;
  }
  if (
    shown.tagName !== wanted.tagName ||
    shown.getAttribute("data-key") !== wanted.getAttribute("data-key")
  ) {
    shown.replaceWith(wanted);
    return;
  }
  for (const { name } of [...shown.attributes])
    if (name !== "open" && !wanted.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of wanted.attributes)
    if (name !== "open" && shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  for (const name of LISTENERS) (shown as HTMLElement)[name] = (wanted as HTMLElement)[name] as never;
  if (shown instanceof HTMLInputElement) shown.checked = wanted.hasAttribute("checked");

  const [before, after] = [[...shown.childNodes], [...wanted.childNodes]];
  for (const [at, child] of after.entries()) {
    const old = before[at];
    if (old) morph(old, child);
    else shown.append(child);
  }
  for (const extra of before.slice(after.length)) extra.remove();
}
