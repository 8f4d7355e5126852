// Is anything wrong, and what happened while I was away?
import { ask, part, searching } from "./ask.js";
import { byID, line, link, make, pageOf, pagedTable, paragraph, render, span } from "./dom.js";
import { count, dated, duration, pairs, some } from "./format.js";
import { picture } from "./picture.js";
import { plot } from "./plot.js";

const MOST_FINDINGS = 6, JOURNAL_ROWS = 8;

/** The gateway's sentences put a command between backticks. @param {string} text */
const sentence = (text) => text.split(/`([^`]*)`/).map((part, i) => (i % 2 ? span("code", part) : part));

/** @param {string[]} problems @param {string[]} warnings */
function findings(problems, warnings) {
  const all = [
    ...problems.map((text) => paragraph("finding bad", make("b", {}, "Problem: "), sentence(text))),
    ...warnings.map((text) => paragraph("finding warning", make("b", {}, "Warning: "), sentence(text))),
  ];
  if (all.length === 0) return paragraph("finding good", "Nothing is wrong now.");
  const rest = all.splice(MOST_FINDINGS);
  return [all, rest.length > 0 && make("details", {}, make("summary", {}, `${rest.length} more`), rest)];
}

/** @param {any} answer */
function plots({ points, uptime, marks }) {
  const of = (/** @type {string} */ key) => points.map((/** @type {any} */ p) => p[key]);
  const delays = (/** @type {string} */ key) => points.map((/** @type {any} */ p) => (p.p99 ? p[key] / 1e6 : null));
  const shared = { times: of("t"), now: uptime, marks, format: count };
  return [
    plot({ ...shared, title: "Frames a second", series: [{ name: "in", style: "first", values: of("in") }, { name: "sent", style: "second", values: of("sent") }] }),
    plot({ ...shared, title: "Frames lost a second", series: [{ name: "", style: of("lost").some(Boolean) ? "bad" : "good", values: of("lost") }] }),
    plot({ ...shared, title: "Delay", format: duration,
      series: [{ name: "mean", style: "first", values: delays("mean") }, { name: "99\u00A0% within", style: "second", values: delays("p99") }] }),
  ];
}

/** @param {import("./dom.js").Content[]} lines */
function details(lines) {
  const given = lines.filter(Boolean);
  return given.length > 0 && make("details", {}, make("summary", {}, "Details"), given.map((text) => line("muted", text)));
}

/** @param {any} n */
function notifyLines(n) {
  const states = { ok: ["good", "in control"], waiting: ["muted", "waiting for its sources"], lost: ["bad", "control is lost"], latched: ["bad", "latched"] };
  const [style, words] = states[/** @type {keyof states} */ (n.state)];
  return [[n.name, some(n.to), [make("b", { class: style }, words), n.latched && `. Nothing is routed there until you run fieldgw rearm ${n.name}.`], n.cause, count(n.fired)]];
}

/** @param {{known: boolean, ports?: Record<string, string>} | undefined} report */
function farPorts(report) {
  if (!report?.known) return line("muted", "It does not say how its ports are.");
  return line("muted", "Its ports: ", Object.entries(report.ports ?? {}).map(([name, state], i) => [i > 0 && ", ", span(state, `${name}\u00A0${state}`)]));
}

/** @param {any} device */
function deviceLine(device) {
  const faults = (device.faults ?? []).map((/** @type {any} */ f) => [f.slot !== undefined && `slot ${f.slot}`, f.module, f.channel !== undefined && `channel ${f.channel}`, f.text].filter(Boolean).join(", "));
  return line(!device.up ? "down" : faults.length ? "warning" : "muted", `${device.name} (address ${device.address}): `, [device.up ? "up" : device.reason, ...faults].join("; "));
}

/** @param {any} p @param {any[]} reports */
function portLines(p, reports) {
  const devices = p.devices ?? [], isWell = (/** @type {any} */ device) => device.up && !device.faults;
  const state = (/** @type {string} */ word, /** @type {string} */ reason) => span(word, make("b", {}, word), reason && `: ${reason}`);
  const lost = p.lost > 0 && span(p.lost_rate > 0 ? "bad" : "", link(count(p.lost), "why", { stops: p.name }));
  const peers = (p.peers ?? []).map((/** @type {any} */ peer, /** @type {number} */ i) => [
    `${p.name}/${peer.name}`, peer.address,
    [peer.up ? [state("up", ""), `, round trip ${duration((peer.round_trip_us ?? 0) / 1e6)}`, farPorts(reports.find((r) => r.peer === `${p.name}/${peer.name}`))]
      : state("down", peer.reason), details([pairs(peer.counters)])],
    "", count(p.peer_rates[i]), count(peer.queued), "", "",
  ]);
  return [[make("b", {}, link(p.name, "bus", { port: p.name })), p.driver,
    [state(p.state, p.reason), devices.filter((/** @type {any} */ device) => !isWell(device)).map(deviceLine),
      details([...devices.filter(isWell).map(deviceLine), pairs(p.counters), pairs(p.gauges), ...(p.notes ?? [])])],
    count(p.in_rate), count(p.sent_rate), count(p.out.queued), lost || "0", span(p.restarts ? "warning" : "", count(p.restarts))], ...peers];
}

/** @type {import("./ask.js").Part[]} */
export const health = [
  async (parameters) => {
    const answer = await ask("page/health", { plot: parameters.plot, ...searching(parameters, "ports") });
    return () => {
      render("findings", findings(answer.problems ?? [], answer.warnings ?? []));
      render("plots", plots(answer));
      byID("marks").hidden = answer.marks.length === 0;
      byID("safe").hidden = !answer.notifies?.length;
      render("notifies", pagedTable("notifies", ["-Notify", "Guards", "*-State", "*Last cause", "#Times fired"],
        pageOf(answer.notifies ?? [], parameters.notifies_page), notifyLines, ""));
      byID("paths").hidden = !answer.picture;
      render("picture", answer.picture && picture(answer.picture));
      render("ports", pagedTable("ports", ["-Name", "-Driver or address", "*-State", "#In/s", "#Sent/s", "#Queued", "#Lost at the port", "#Restarts"],
        answer.ports, (p) => portLines(p, answer.peer_ports ?? []), "The search finds no port."));
    };
  },
  part("journal", async (parameters) => {
    const events = await ask("page/journal", { incidents: parameters.incidents, size: String(JOURNAL_ROWS), ...searching(parameters, "journal") });
    const lines = (/** @type {any} */ e) => [[dated(e.time), span(e.level, e.level), sentence(e.text)]];
    return pagedTable("journal", ["-Time", "-Level", "*-Event"], events, lines, "There is no such event since the gateway started.", JOURNAL_ROWS);
  }),
];
