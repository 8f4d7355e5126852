// Where would this frame go?
import { ask, part, searching } from "./ask.js";
import { line, make, pageOf, pagedTable, paragraph, render, span } from "./dom.js";
import { ago, count, counted, decoded, duration, frameText, hex, ruleName, some, verdict } from "./format.js";

/** @param {any} answer @param {string} page */
function traced(answer, page) {
  const unmatched = (/** @type {any} */ path) => Number(path.reason === "no_match");
  const paths = answer.paths.sort((/** @type {any} */ a, /** @type {any} */ b) => unmatched(a) - unmatched(b));
  const lines = (/** @type {any} */ p) => [[ruleName(p.kind, p.rule), p.to, verdict(p.text, p.fate), p.frame && [frameText(p.frame), line("muted", decoded(p))]]];
  return [
    paragraph(`finding ${answer.fate}`, frameText(answer.frame), ` from ${answer.from} would be ${answer.text} `, span("muted", decoded(answer))),
    pagedTable("paths", ["-Rule", "To", "*-Verdict", "*Leaves as"], pageOf(paths, page), lines, `No bridge and no route takes frames from ${answer.from}.`),
  ];
}

/** @param {any} rule */
function ruleLines(rule) {
  const settings = (rule.settings ?? []).map((/** @type {string} */ text) => line("code", text.length > 600 ? `${text.slice(0, 600)}…` : text));
  return [[[`${rule.kind} `, make("b", {}, rule.name)], some(rule.from), rule.kind === "bridge" ? "each other" : some(rule.to),
    settings.length ? settings : span("muted", "every frame, unchanged"), count(rule.taken_rate), count(rule.forwarded_rate)]];
}

/** @param {any} bridge @param {number} limit */
const bridgeNotes = (bridge, limit) => [
  bridge.table_full > 0 && paragraph("finding warning", `Bridge ${bridge.name} has found its table full ${counted(bridge.table_full, "time")} (table_full). `,
    `It learns at most ${count(limit)} entries, and sends frames for other stations to all its ports. Raise max_entries.`),
  bridge.static_conflicts > 0 && paragraph("finding warning", `Bridge ${bridge.name} has heard a static entry in another place `,
    `${counted(bridge.static_conflicts, "time")} (static_conflicts). Correct the entry, or move the device.`),
];

/** @param {any} e */
function entryLines(e) {
  const sources = {
    conflict: span("warning", `static, but ${hex(e.conflicting)} was heard at ${e.also_at}`),
    contested: span("warning", "contested: it is heard in several places"),
  };
  const value = span("code", hex(e.value), e.last > e.value && ` to ${hex(e.last)}`);
  return [[value, `${e.bus} ${e.kind.replace("_", " ")}`, e.bridge, e.place, sources[/** @type {keyof sources} */ (e.source)] ?? e.source,
    e.age_ms < 0 ? "never" : ago(e.age_ms / 1000)]];
}

/** @type {import("./ask.js").Part[]} */
export const trace = [
  part("traced", async ({ port, frame, paths_page }) => {
    if (!port || !frame.trim()) return paragraph("muted", "Choose a port and enter a frame. A trace sends nothing and changes nothing.");
    return traced(await ask("api/v1/trace", { port, frame }), paths_page);
  }),
  part("rules", async (asked) => pagedTable("rules", ["*-Rule", "From", "To", "*-Filters and steps", "#Takes/s", "#Passes on/s"],
    await ask("page/rules", searching(asked, "rules")), ruleLines, asked.rules ? "The search finds no rule." : "The config has no bridge and no route.")),
  async (asked) => {
    const { bridges, limits, table, age } = await ask("page/table", searching(asked, "entries"));
    const none = bridges.length ? "The tables are empty." : "The config has no bridge.";
    return () => {
      render("bridges", bridges.map((/** @type {any} */ bridge) => bridgeNotes(bridge, limits[bridge.name])));
      render("entries", !table ? paragraph("muted", "The tables are being read.") : [
        pagedTable("entries", ["-Value", "-Kind", "Bridge", "Place", "-Source", "#Last heard"], table, entryLines, asked.entries ? "The search finds no entry." : none),
        age > 3 && paragraph("muted", `Large tables are read less often. This is how they were ${duration(Math.round(age))} ago.`)]);
    };
  },
];
