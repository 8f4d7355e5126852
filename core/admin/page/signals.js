// What is this signal now?
import { ask, searching } from "./ask.js";
import { make, pagedTable, render, setter, span } from "./dom.js";
import { ago, duration, exact, hex } from "./format.js";
import { plot } from "./plot.js";

const KEPT_SECONDS = 300, MOST_PLOTS = 9, GAP = 3;

/** What each plotted signal was at each refresh. @type {Map<string, {times: number[], values: (number | null)[]}>} */
const curves = new Map();

/** @param {any} v @param {number} n */
const withUnit = (v, n) => (v.unit ? `${exact(n)}\u00A0${v.unit}` : exact(n));

/** @param {any} v */
const where = (v) => [v.port, v.dir === "out" && "(out)", v.src !== undefined && `from ${hex(v.src)}`].filter(Boolean).join(" ");

/** A value that is not good is a gap, and so is a time in which the page did not ask. @param {any} v @param {number} now */
function draw(v, now) {
  const curve = curves.get(v.key) ?? { times: [], values: [] };
  curves.set(v.key, curve);
  const add = (/** @type {number | null} */ value) => [curve.times.push(now), curve.values.push(value)];
  if (now - (curve.times.at(-1) ?? now) > GAP) add(null);
  add(v.quality === "good" && v.value !== null ? Number(v.value) : null);
  while (now - curve.times[0] > KEPT_SECONDS) [curve.times, curve.values].forEach((list) => list.shift());
  return plot({ title: v.port ? `${v.name} at ${where(v)}` : v.name, times: curve.times, now, fromZero: false, format: (n) => withUnit(v, n),
    series: [{ name: "", style: "first", values: curve.values }] });
}

/** @param {any} v @param {string[]} chosen */
function valueLines(v, chosen) {
  const plotted = chosen.includes(v.key), next = plotted ? chosen.filter((key) => key !== v.key) : [...chosen, v.key].slice(-MOST_PLOTS);
  const value = v.value === null ? span("muted", "none") : make("b", { class: v.quality === "good" ? "" : "muted" }, Number.isInteger(v.value) ? `${v.text}\u00A0${v.unit}` : withUnit(v, Number(v.value)));
  return [[v.name, [value, v.label && ` (${v.label})`], span(v.quality, v.quality),
    v.age_ms < 0 ? "never seen" : v.age_ms < 1000 ? duration(v.age_ms / 1000) : ago(v.age_ms / 1000), where(v),
    setter("Plot", "plot", next.join("\n"), { "aria-pressed": plotted, "aria-label": `Plot ${v.name}` })]];
}

/** @type {import("./ask.js").Part[]} */
export const signals = [
  async (asked) => {
    const chosen = asked.plot.split("\n").filter(Boolean).slice(0, MOST_PLOTS);
    const { table, plotted } = await ask("page/values", [...Object.entries(searching(asked, "values")), ...chosen.map((key) => ["plot", key])]);
    return () => {
      for (const key of curves.keys()) if (!chosen.includes(key)) curves.delete(key);
      render("curves", plotted.map((/** @type {any} */ v) => draw(v, Date.now() / 1000)));
      render("values", pagedTable("values", ["*-Signal", "#-Value", "-Quality", "#Age", "Port", "-Plot"], table, (v) => valueLines(v, chosen),
        asked.values ? "The search finds no signal." : "The config names no signal. Add a [dbc.NAME] or [message.NAME] table to it."));
    };
  },
];
