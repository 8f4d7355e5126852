// What is on this bus?
import { ask, part } from "./ask.js";
import { byID, line, link, make, pageOf, pagedTable, paragraph, render, span } from "./dom.js";
import { parseFilter } from "./filter.js";
import { ago, clock, count, counted, decoded, duration, frameText, place, precise, some, verdict } from "./format.js";

/** The last answer for each way of showing the bus. A pause keeps them. @type {{frames?: any, identifiers?: any}} */
let kept = {}, pausedAt = 0;

byID("pause").addEventListener("click", () => {
  pausedAt = pausedAt ? 0 : Date.now();
  render("pause", pausedAt ? "Resume" : "Pause");
  document.dispatchEvent(new Event("refresh"));
});

/** One line for each rule and fate, with all the destinations that share it. @param {any[]} verdicts @param {(v: any) => string} inWords */
function verdictLines(verdicts, inWords) {
  /** @type {Map<string, any[]>} */ const groups = new Map();
  for (const v of verdicts) {
    const key = `${v.kind} ${v.rule} ${v.fate} ${v.reason}`;
    groups.set(key, [...(groups.get(key) ?? []), v]);
  }
  return [...groups.values()].map(([v, ...others]) => line("", v.rule && `${v.kind} ${v.rule} to ${some([v, ...others].map((each) => each.to))}: `,
    verdict(inWords(v).split(". ")[0].replace(/\.$/, ""), v.fate), v.age > 2 && span("muted", ` (${ago(v.age)})`)));
}

/** @param {any} e @param {Record<string, string>} words */
function frameLines(e, words) {
  const fate = e.fate && verdictLines(e.verdicts ?? [e], (v) => words[`${v.fate} ${v.reason ?? ""}`]);
  return [[span("code", precise(e.time)), place(e), e.direction, frameText(e.frame), fate, decoded(e)]];
}

/** @param {any} e */
function identifierLines(e) {
  const [, valueName, value] = e.frame.match(/^values:([^=]*)=(.*)$/) ?? [];
  const head = valueName ?? e.frame.split("#")[0], data = e.frame.includes("#R") ? "" : e.frame.match(/#([0-9A-F]*)(_.)?$/)?.[1] ?? "";
  const octets = (data.slice(data.length % 2).match(/../g) ?? []).map((/** @type {string} */ octet, /** @type {number} */ i) =>
    [make(!e.quiet && e.changing.includes(i) ? "mark" : "span", {}, octet), i % 8 === 7 ? " " : "\u00A0"]);
  const name = e.direction === "in" ? link(head, "why", { from: place(e), id: e.id.toString(16).toUpperCase() }) : head;
  const period = e.period > 0 && [duration(e.period), line("muted whole", `${duration(e.shortest)} to ${duration(e.longest)}`)];
  return [[make("b.code", {}, name), place(e), e.direction,
    [span("code", value ?? (e.frame.includes("#R") ? "remote request" : octets)), decoded(e) && line("muted", decoded(e))],
    e.quiet ? span("warning", `last ${ago(e.age)}`) : e.period > 0 ? count(1 / e.period) : "", period, count(e.count), verdictLines(e.outcomes, (o) => o.text)]];
}

/** @param {any} answer @param {Record<string, string>} asked */
function whenEmpty({ coverage, passed }, asked) {
  if (pausedAt) return "None of the paused frames meets this filter. They are kept, so you can change it.";
  const where = asked.port ? `at ${asked.port}` : "this gateway";
  if (passed === 0) return `No frame has passed ${where} since it started.`;
  const which = asked.id || asked.signal || asked.fate || asked.direction ? "No frame that meets this filter" : "No frame";
  return `${which} has passed since ${clock(coverage.since)}, when this page began to watch. In all, ${counted(passed, "frame")} passed ${where}.`;
}

/** @param {any} coverage */
const notes = ({ missed, crowded, since }) => [
  pausedAt > 0 && paragraph("finding warning", `Paused at ${clock(pausedAt)}. A filter now chooses among the rows that the page had then.`),
  missed > 0 && paragraph("warning", `Since ${clock(since)}, ${counted(missed, "frame")} came too fast for this page. Forwarding was not affected.`),
  crowded && paragraph("warning", "There are more identifiers than this page keeps, so the newest have no row. Show each frame to see them."),
];

/** @type {import("./ask.js").Part[]} */
export const bus = [
  part("traffic", async (asked) => {
    const { port, direction, id, signal, fate, traffic_page: page } = asked, way = asked.show ? "frames" : "identifiers";
    if (!pausedAt || !kept[way]) {
      const answer = await ask(`page/${way}`, { port, direction, id, signal, fate, page });
      if (!pausedAt) kept = {};
      kept[way] ??= answer; // an answer that was under way must not replace what was paused
    }
    const answer = kept[way], chosen = (/** @type {any[]} */ rows) => pageOf(pausedAt ? rows.filter(parseFilter(asked)) : rows, page);
    if (way === "frames") {
      return [notes(answer.coverage), pagedTable("traffic", ["-Time", "-Port", "-Way", "*-Frame", "*-Verdicts", "*-Signals"],
        chosen(answer.rows), (e) => frameLines(e, answer.words), whenEmpty(answer, asked))];
    }
    return [notes(answer.coverage), pagedTable("traffic", ["-Identifier", "-Port", "-Way", "*-Data, changing bytes marked", "#Per second", "#Period", "#Frames", "*-Verdicts"],
      pausedAt ? chosen(answer.table.rows) : answer.table, identifierLines, whenEmpty(answer, asked))];
  }),
];
