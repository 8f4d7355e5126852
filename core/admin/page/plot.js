// Lines over time. The labels are ordinary text beside the drawing, so they keep their size on a phone.
import { line, make, span } from "./dom.js";
import { duration } from "./format.js";

/** @typedef {{name: string, style: string, values: (number | null)[]}} Series a null is a gap */

/** The next of 1, 2, 4, 6, 8 and 10 times a power of ten, whose half is round too. @param {number} n */
function roundUp(n) {
  const unit = 10 ** Math.floor(Math.log10(n));
  return unit * ([1, 2, 4, 6, 8].find((factor) => factor * unit >= n) ?? 10);
}

/** @param {number[]} values @param {boolean} fromZero */
function range(values, fromZero) {
  if (values.length === 0) return [0, 1];
  const least = fromZero ? 0 : Math.min(...values), most = Math.max(...values);
  if (fromZero) return [0, most > 0 ? roundUp(most) : 1];
  const step = roundUp(most - least || Math.abs(most) || 1) / 10;
  return [step * Math.floor(least / step - 0.01), step * Math.ceil(most / step + 0.01)];
}

/**
 * @param {object} plot
 * @param {string} plot.title
 * @param {number[]} plot.times of the values, in seconds
 * @param {number} plot.now
 * @param {Series[]} plot.series
 * @param {(value: number) => string} plot.format
 * @param {boolean} [plot.fromZero]
 * @param {number[]} [plot.marks] times that get an upright line
 */
export function plot({ title, times, now, series, format, fromZero = true, marks = [] }) {
  const length = 60 * Math.min(5, Math.max(1, Math.ceil((now - (times[0] ?? now)) / 60)));
  const known = series.flatMap((s) => s.values).filter((v) => v !== null);
  const [low, high] = range(known, fromZero);
  const x = (/** @type {number} */ time) => (100 - (100 * (now - time)) / length).toFixed(2);
  const y = (/** @type {number} */ value) => (100 - (100 * (value - low)) / (high - low)).toFixed(2);
  const shown = (/** @type {number} */ time) => time <= now && now - time <= length;
  const path = (/** @type {Series} */ s) => s.values.map((value, i) => {
    if (value === null || !shown(times[i])) return "";
    const joined = i > 0 && s.values[i - 1] !== null && shown(times[i - 1]);
    return joined ? `L${x(times[i])} ${y(value)}` : `M${x(times[i])} ${y(value)}h0`;
  }).join("");
  const latest = series.map((s) => {
    const value = s.values.at(-1) ?? null;
    return span(s.style, `${s.name} ${value === null ? "none" : format(value)}`.trim());
  });
  const summary = known.length ? `from ${format(Math.min(...known))} to ${format(Math.max(...known))}` : "no values";
  return make("figure", {},
    make("figcaption", {}, make("b", {}, title), " ", latest),
    line("scale", [high, (high + low) / 2, low].map((value) => span("", known.length ? format(value) : ""))),
    make("svg:svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `${title}: ${summary}` },
      make("svg:path.grid", { d: "M0 0H100M0 50H100M0 100H100" }),
      make("svg:path.marks", { d: marks.filter(shown).map((time) => `M${x(time)} 0V100`).join("") }),
      series.map((s) => make("svg:path", { class: s.style, d: path(s) }))),
    line("times", span("", `${duration(length)} ago`), span("", "now")));
}
