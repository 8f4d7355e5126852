// The filter of package watch, for the frames of a paused view. Only the browser has those.
import { Refusal } from "./ask.js";
import { place } from "./format.js";

/** @param {string} text */
const entries = (text) => text.toLowerCase().split(/[, ]+/).filter(Boolean);

/** @param {string} text @returns {(id: number) => boolean} */
function parseIDs(text) {
  const [, first, sign, second] = text.match(/^(?:0x)?([\da-f]{1,8})(?:([-/])(?:0x)?([\da-f]{1,8}))?#?$/) ?? [];
  const a = parseInt(first, 16), b = parseInt(second ?? first, 16);
  if (!first || (sign === "-" && a > b)) throw new Refusal(`"${text}" is not an identifier; write it in hexadecimal as 123, a range as 200-2FF, or a value and mask as 400/700`);
  return sign === "/" ? (id) => (id & b) === (a & b) : (id) => id >= a && id <= b;
}

/** @param {string} pattern */
const parseName = (pattern) => new RegExp(`^${pattern.split(/\*+/).map((part) => part.replace(/\W/g, "\\$&")).join(".*")}$`, "i");

/** @param {any} row @returns {string[]} */
function names(row) {
  const [, message = row.message, value] = row.frame.match(/^values:([^.=]*)\.([^=]*)=/) ?? [];
  return message ? [message, ...(value ? [value] : Object.keys(row.signals ?? {})).flatMap((name) => [name, `${message}.${name}`])] : [];
}

/** @param {Record<string, string>} asked @returns {(row: any) => boolean} */
export function parseFilter({ port, direction, id, signal, fate }) {
  const ids = entries(id).map(parseIDs), patterns = entries(signal).map(parseName);
  return (row) => (!port || port === row.port || port === place(row)) && (!direction || direction === row.direction)
    && (!ids.length || ids.some((holds) => holds(row.id)))
    && (!patterns.length || names(row).some((name) => patterns.some((pattern) => pattern.test(name))))
    && (!fate || [row, ...(row.verdicts ?? []), ...(row.outcomes ?? [])].some((v) => v.fate === fate || v.reason === fate));
}
