// Everything reaches the page through these, and so as text: nothing is ever parsed as markup.

/** @typedef {Node | string | false | null | undefined | Content[]} Content */

// A longer word could be wider than a phone, so it alone may break in the middle.
const LONG_WORD = /(\S{27,})/;

/** @param {string} id */
export const byID = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {Content} content @returns {(Node | string)[]} */
function nodes(content) {
  if (Array.isArray(content)) return content.flatMap(nodes);
  if (typeof content !== "string") return content ? [content] : [];
  return content.split(LONG_WORD).map((part, i) => {
    if (i % 2 === 0) return part;
    return Object.assign(document.createElement("span"), { className: "long", textContent: part });
  }).filter(Boolean);
}

/**
 * @param {string} tag an HTML name or "svg:" and an SVG name, then any classes after dots
 * @param {Record<string, string | number | boolean>} attributes
 * @param {...Content} children
 */
export function make(tag, attributes, ...children) {
  const [name, ...classes] = tag.split(".");
  const isSVG = name.startsWith("svg:");
  const element = isSVG ? document.createElementNS("http://www.w3.org/2000/svg", name.slice(4)) : document.createElement(name);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, String(value));
  element.append(...(isSVG ? /** @type {(Node | string)[]} */ (children.flat().filter(Boolean)) : nodes(children)));
  return element;
}

/** @param {string} style @param {...Content} children */
export const span = (style, ...children) => make("span", { class: style }, ...children);

/** @param {string} style @param {...Content} children */
export const paragraph = (style, ...children) => make("p", { class: style }, ...children);

/** @param {string} style @param {...Content} children */
export const line = (style, ...children) => make("div", { class: style }, ...children);

/**
 * Changes only what differs, so that the focus, a selection and an open detail outlive a refresh.
 * @param {string | Element} target @param {...Content} content
 */
export function render(target, ...content) {
  patch(typeof target === "string" ? byID(target) : target, make("div", {}, ...content));
}

/** @param {Element} parent @param {Element} model */
function patch(parent, model) {
  const have = [...parent.childNodes], want = [...model.childNodes];
  for (const extra of have.slice(want.length)) extra.remove();
  want.forEach((node, i) => {
    const old = have[i];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old instanceof Element && node instanceof Element) patchElement(old, node);
    else if (old.nodeValue !== node.nodeValue) old.nodeValue = node.nodeValue;
  });
}

/** @param {Element} old @param {Element} model */
function patchElement(old, model) {
  for (const name of old.getAttributeNames()) if (name !== "open" && !model.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of model.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  patch(old, model);
}

/**
 * A button that sets a parameter of the view. It is never disabled, as that would drop the focus.
 * @param {string} text @param {string} name @param {string | number} value @param {Record<string, string | boolean>} more
 */
export const setter = (text, name, value, more = {}) => make("button", { type: "button", "data-set": name, "data-to": value, ...more }, text);

/** @param {string} text @param {string} view @param {Record<string, string>} parameters */
export const link = (text, view, parameters) => make("a", { href: `#${view}?${new URLSearchParams(parameters)}` }, text);

const PAGE_SIZE = 25;

/** @template T @typedef {{rows: T[], first: number, total: number}} Paged */

/** @template T @param {T[]} rows @param {string} number @returns {Paged<T>} */
export function pageOf(rows, number) {
  const first = PAGE_SIZE * Math.max(0, Math.min(Number(number) || 0, Math.floor((rows.length - 1) / PAGE_SIZE)));
  return { rows: rows.slice(first, first + PAGE_SIZE), first, total: rows.length };
}

/**
 * @param {string[]} header "#" before a title marks numbers. On a phone, "*" gives the cell a
 *   line of its own, and "-" leaves the title out.
 * @param {Content[][]} rows
 */
export function table(header, rows) {
  const columns = header.map((text) => {
    const title = text.replace(/^[#*-]+/, ""), marks = text.slice(0, text.length - title.length);
    const style = { class: `${marks.includes("#") ? "number" : ""} ${marks.includes("*") ? "wide" : ""}` };
    return { title, style, cell: marks.includes("-") ? style : { ...style, "data-title": title } };
  });
  return make("table", {},
    make("thead", {}, make("tr", {}, columns.map((c) => make("th", { ...c.style, scope: "col" }, c.title)))),
    make("tbody", {}, rows.map((row) => make("tr", {}, row.map((cell, i) => make("td", columns[i].cell, cell))))));
}

/**
 * @template T
 * @param {string} name the page's number is the parameter NAME_page
 * @param {string[]} header @param {Paged<T>} page @param {(row: T) => Content[][]} lines @param {string} whenEmpty
 */
export function pagedTable(name, header, page, lines, whenEmpty, size = PAGE_SIZE) {
  if (page.total === 0) return paragraph("muted", whenEmpty);
  const number = page.first / size, last = Math.floor((page.total - 1) / size);
  const turn = (/** @type {string} */ text, /** @type {number} */ to) => setter(text, `${name}_page`, to, { "aria-disabled": to === number });
  const range = `${(page.first + 1).toLocaleString("en-US")} to ${Math.min(page.first + size, page.total).toLocaleString("en-US")}`;
  return [table(header, page.rows.flatMap(lines)), last > 0 && line("pager",
    turn("First", 0), turn("Previous", Math.max(0, number - 1)), turn("Next", Math.min(last, number + 1)), turn("Last", last),
    span("whole", `${range} of ${page.total.toLocaleString("en-US")}`))];
}
