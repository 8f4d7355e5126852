// Draws where frames come from, the rules that take them, and where they go.
import { byID, count, make } from "./dom.js";

const WIDTH = 1200, BOX = 250, ROW = 50, MOST_RULES = 24;

/** @typedef {{name: string, detail: string, style: string, busy: boolean}} Box */
/** @typedef {(key: string, total: number) => number} Rate */

/** @param {any} status @param {Rate} rate */
export function drawPicture(status, rate) {
  /** @type {Box[]} */ const sources = [];
  /** @type {Box[]} */ const targets = [];
  for (const port of status.ports) {
    const incoming = rate(`in ${port.name}`, port.in.frames);
    sources.push({ name: port.name, detail: `${port.driver} · ${count(incoming)}/s in`, style: port.state, busy: incoming > 0 });
    for (const peer of port.peers ?? [{ sent: port.out.sent }]) {
      const name = peer.name ? `${port.name}/${peer.name}` : port.name;
      const sent = rate(`sent ${name}`, peer.sent);
      const style = peer.name && !peer.up ? "down" : port.state;
      targets.push({ name, detail: `${style} · ${count(sent)}/s out`, style, busy: sent > 0 });
    }
  }
  const all = [...status.bridges.map((/** @type {any} */ b) => ruleBox("bridge", b, rate)), ...status.routes.map((/** @type {any} */ r) => ruleBox("route", r, rate))];
  const rules = all.length > MOST_RULES ? all.sort((a, b) => b.frames - a.frames).slice(0, MOST_RULES) : all;
  const height = ROW * Math.max(sources.length, targets.length, rules.length);
  const [left, middle, right] = [1, (WIDTH - BOX) / 2, WIDTH - BOX - 1];
  const y = (/** @type {Box[]} */ column, /** @type {number} */ i) => (height * (i + 0.5)) / column.length;

  const lines = rules.flatMap((rule, at) => [
    ...sources.map((box, i) => rule.from.has(box.name) && curve(left + BOX, y(sources, i), middle, y(rules, at), rule.busy && box.busy)),
    ...targets.map((box, i) => rule.to.has(box.name) && curve(middle + BOX, y(rules, at), right, y(targets, i), rule.busy && box.busy)),
  ]).filter((line) => line !== false);
  const column = (/** @type {Box[]} */ boxes, /** @type {number} */ x) => boxes.map((box, i) => drawBox(box, x, y(boxes, i)));
  const cut = rules.length < all.length ? [make("svg:text", { x: middle, y: height + 12, class: "small" }, `the ${rules.length} busiest of ${all.length} rules`)] : [];
  byID("picture").setAttribute("viewBox", `0 0 ${WIDTH} ${height + 16 * cut.length}`);
  byID("picture").replaceChildren(...lines, ...column(sources, left), ...column(rules, middle), ...column(targets, right), ...cut);
}

/** @param {string} kind @param {any} rule @param {Rate} rate */
function ruleBox(kind, rule, rate) {
  const name = `${kind} ${rule.name}`;
  const taken = rate(`taken ${name}`, rule.frames), forwarded = rate(`forwarded ${name}`, rule.forwarded);
  return {
    name, detail: `${count(forwarded)}/s forwarded of ${count(taken)}/s`, style: "rule", busy: forwarded > 0, frames: rule.frames,
    from: new Set(rule.from.map((/** @type {string} */ end) => end.split("/")[0])), to: new Set(rule.to),
  };
}

/** @param {number} x1 @param {number} y1 @param {number} x2 @param {number} y2 @param {boolean} busy */
function curve(x1, y1, x2, y2, busy) {
  const bend = (x1 + x2) / 2;
  return make("svg:path", { d: `M${x1} ${y1}C${bend} ${y1} ${bend} ${y2} ${x2} ${y2}m-7 -4l7 4l-7 4`, class: busy ? "busy" : "" });
}

/** @param {Box} box @param {number} x @param {number} y */
function drawBox(box, x, y) {
  const name = box.name.length > 28 ? `${box.name.slice(0, 27)}…` : box.name;
  return make("svg:g", { class: box.style, transform: `translate(${x} ${y - 20})` },
    make("svg:title", {}, box.name),
    make("svg:rect", { width: BOX, height: 40, rx: 6 }),
    make("svg:text", { x: 10, y: 17, "font-weight": 600 }, name),
    make("svg:text", { x: 10, y: 32, class: "small" }, box.detail));
}
