// Numbers, times and frames as text. A no-break space keeps a number with its unit.
import { make, span } from "./dom.js";

const whole = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const small = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 2 });

/** @param {number} n */
export const count = (n) => (Math.abs(n) < 10 ? small : whole).format(n);

/** @param {number} n @param {string} noun */
export const counted = (n, noun) => `${count(n)}\u00A0${noun}${n === 1 ? "" : "s"}`;

/** A signal's value, without the noise of binary fractions. @param {number} n */
export const exact = (n) => String(Number.isInteger(n) ? n : +n.toPrecision(10));

/** @param {number} seconds */
export function duration(seconds) {
  const unit = (/** @type {number} */ n, /** @type {string} */ name) => `${count(n)}\u00A0${name}`;
  if (seconds < 0.9995e-3) return unit(Math.max(0, seconds) * 1e6, "µs");
  if (seconds < 0.9995) return unit(seconds * 1e3, "ms");
  if (seconds < 120) return unit(seconds, "s");
  const minutes = Math.floor(seconds / 60), hours = Math.floor(minutes / 60);
  if (hours < 2) return unit(minutes, "min");
  return hours < 48 ? `${unit(hours, "h")}\u00A0${unit(minutes % 60, "min")}` : `${unit(Math.floor(hours / 24), "d")}\u00A0${unit(hours % 24, "h")}`;
}

/** The page asks once a second, so a finer age would only flicker. @param {number} seconds */
export const ago = (seconds) => (seconds < 1 ? "just\u00A0now" : `${duration(Math.round(seconds))}\u00A0ago`);

/** @param {number} n */
export function bytes(n) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, n)) / 3));
  return `${count(n / 1000 ** power)}\u00A0${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** @param {number} n @param {number} digits */
const padded = (n, digits = 2) => String(n).padStart(digits, "0");

/** In the browser's time zone. @param {string | number} time */
export function clock(time) {
  const t = new Date(time);
  return `${padded(t.getHours())}:${padded(t.getMinutes())}:${padded(t.getSeconds())}`;
}

/** @param {string} time */
export function dated(time) {
  const t = new Date(time);
  return span("whole", `${t.getFullYear()}-${padded(t.getMonth() + 1)}-${padded(t.getDate())} ${clock(time)}`);
}

/** @param {string} time */
export const precise = (time) => clock(time) + (time.match(/\.\d{1,6}/)?.[0] ?? ".").padEnd(7, "0");

/** @param {number} n */
export const hex = (n) => `0x${n.toString(16).toUpperCase()}`;

/** @param {{port: string, peer?: string}} at */
export const place = (at) => (at.peer ? `${at.port}/${at.peer}` : at.port);

/** @param {string} kind @param {string} name */
export const ruleName = (kind, name) => (name.length < 20 ? `${kind}\u00A0${name}` : `${kind} ${name}`);

/** @param {string[]} names */
export const some = (names, most = 6) => names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");

/** @param {Record<string, number | string> | undefined} values */
export const pairs = (values) => Object.entries(values ?? {}).map(([name, v]) => `${name}=${typeof v === "number" ? exact(v) : v}`).join(" ");

/** A message with its signals. @param {{message?: string, signals?: Record<string, number>, words?: string}} e */
export const decoded = (e) => [e.words, e.message && `${e.message} ${pairs(e.signals)}`].filter(Boolean).join("; ");

/** A frame's text, which may wrap only between groups of eight bytes. @param {string} text */
export function frameText(text) {
  const [, head, data] = text.match(/^(.*##[0-9A-F]|.*#)([0-9A-F]+)$/) ?? [];
  if (!data) return span("code", text);
  return span("code", head, data.match(/.{1,16}/g)?.map((part, i) => [(i > 0 || head.length > 11) && make("wbr", {}), part]));
}

/** A verdict in words, with its first word in the colour of its fate. @param {string} text @param {string} fate */
export const verdict = (text, fate) => [make("b", { class: fate }, fate), text.slice(fate.length)];
