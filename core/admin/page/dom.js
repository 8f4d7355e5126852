// Everything reaches the page through these, and so as text: nothing is ever parsed as markup.

/** @typedef {string | number | {text: string | number, style: string}} Cell */

/** @param {string} id */
export const byID = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @param {string} tag an HTML name, or "svg:" and an SVG name
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 */
export function make(tag, attributes, ...children) {
  const element = tag.startsWith("svg:")
    ? document.createElementNS("http://www.w3.org/2000/svg", tag.slice(4))
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @param {number} n */
export const count = (n) => n.toLocaleString("en-US", { maximumFractionDigits: n < 10 ? 1 : 0 });

/** @param {number} micros */
export function duration(micros) {
  if (micros < 1e3) return `${count(micros)} µs`;
  return micros < 1e6 ? `${count(micros / 1e3)} ms` : `${count(micros / 1e6)} s`;
}

/** @param {Record<string, number> | undefined} values */
export const pairs = (values) => Object.entries(values ?? {}).map(([name, n]) => `${name}=${+n.toPrecision(12)}`).join("  ");

/** @param {Cell} cell */
function makeCell(cell) {
  if (typeof cell === "number") return make("td", { class: "number" }, count(cell));
  return typeof cell === "string" ? make("td", {}, cell) : make("td", { class: cell.style }, String(cell.text));
}

/**
 * @param {string} id
 * @param {string[]} header a leading "#" marks a column of numbers
 * @param {Cell[][]} rows
 * @param {string} whenEmpty
 */
export function fillTable(id, header, rows, whenEmpty) {
  const titles = header.map((title) => make("th", { class: title[0] === "#" ? "number" : "" }, title.replace("#", "")));
  const lines = rows.map((row) => make("tr", {}, ...row.map(makeCell)));
  const none = make("tr", {}, make("td", { class: "muted", colspan: header.length }, whenEmpty));
  byID(id).replaceChildren(make("tr", {}, ...titles), ...(lines.length ? lines : [none]));
}
