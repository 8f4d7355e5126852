// Draws where frames come from, the rules that take them, and where they go.
import { make } from "./dom.js";
import { count } from "./format.js";

const WIDTH = 1200, BOX = 250, ROW = 50, LONGEST_NAME = 28;

/** @typedef {{name: string, state?: string, in: number, out: number, from?: string[], to?: string[]}} Box */

/** @param {{sources: Box[], rules: Box[], targets: Box[]}} boxes */
export function picture({ sources, rules, targets }) {
  const height = ROW * Math.max(sources.length, targets.length, rules.length);
  const [left, middle, right] = [1, (WIDTH - BOX) / 2, WIDTH - BOX - 1];
  const y = (/** @type {Box[]} */ column, /** @type {number} */ i) => (height * (i + 0.5)) / column.length;
  const lines = rules.flatMap((rule, at) => [
    ...sources.map((box, i) => rule.from?.includes(box.name) && curve(left + BOX, y(sources, i), middle, y(rules, at), rule.in > 0 && box.in > 0)),
    ...targets.map((box, i) => rule.to?.includes(box.name) && curve(middle + BOX, y(rules, at), right, y(targets, i), rule.out > 0 && box.out > 0)),
  ]);
  /** @param {Box[]} boxes @param {number} x @param {(box: Box) => string} detail */
  const column = (boxes, x, detail) => boxes.map((box, i) => drawBox(box, detail(box), x, y(boxes, i)));
  return make("svg:svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": "Ports, peers and rules, with their rates" }, lines,
    column(sources, left, (box) => `${box.state} · ${count(box.in)} in`),
    column(rules, middle, (box) => `passes on ${count(box.out)} of ${count(box.in)}`),
    column(targets, right, (box) => `${box.state} · ${count(box.out)} sent`));
}

/** @param {number} x1 @param {number} y1 @param {number} x2 @param {number} y2 @param {boolean} busy */
function curve(x1, y1, x2, y2, busy) {
  const bend = (x1 + x2) / 2;
  return make("svg:path", { d: `M${x1} ${y1}C${bend} ${y1} ${bend} ${y2} ${x2} ${y2}m-7 -4l7 4l-7 4`, class: busy ? "busy" : "" });
}

/** @param {Box} box @param {string} detail @param {number} x @param {number} y */
function drawBox(box, detail, x, y) {
  const name = box.name.length > LONGEST_NAME ? `${box.name.slice(0, LONGEST_NAME / 2 - 1)}…${box.name.slice(-LONGEST_NAME / 2)}` : box.name;
  return make("svg:g", { class: box.state ?? "muted", transform: `translate(${x} ${y - 20})` },
    make("svg:title", {}, box.name),
    make("svg:rect", { width: BOX, height: 40, rx: 6 }),
    make("svg:text", { x: 10, y: 17, "font-weight": 600 }, name),
    make("svg:text.small", { x: 10, y: 33 }, detail));
}
