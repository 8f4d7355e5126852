// Why did my frame not arrive there? It follows real frames: in, through the rules, and out.
import { ask, part, searching } from "./ask.js";
import { line, link, make, pagedTable, paragraph, span, table } from "./dom.js";
import { ago, clock, count, counted, decoded, duration, frameText, place, ruleName, some, verdict } from "./format.js";

/** @param {any} end @param {string} way */
const troubleAt = (end, way) => [
  end.trouble && paragraph("finding bad", end.trouble),
  end.losses.map((/** @type {any} */ loss) => paragraph(`finding ${loss.rate > 0 ? "bad" : "muted"}`,
    `${counted(loss.total, "frame")} of any identifier ${way}, ${loss.rate > 0 ? `now ${count(loss.rate)} a second` : "none just now"}: ${loss.text}`)),
];

/** @param {any} answer @param {Record<string, string>} asked */
function arrival({ source, journeys, total, elsewhere, coverage }, { id }) {
  const since = `since ${clock(coverage.since)}, when this page began to watch`;
  const others = source.total ? `The port has received ${counted(source.total, "frame")} in all, and gets ${count(source.rate)} a second now.`
    : "The port has received no frame at all since the gateway started.";
  const unheard = coverage.fresh ? paragraph("finding muted", `The page has just begun to watch for it. ${others}`)
    : paragraph("finding bad", `No. ${id ? "No such frame" : "No frame"} has come in at ${source.name} ${since}. ${others}`);
  const heard = (/** @type {any} */ j) => paragraph(`finding ${j.quiet ? "warning" : "good"}`, j.quiet ? "Not any more. " : "Yes. ", frameText(j.frame),
    ` came ${ago(j.age)}${j.period && !j.quiet ? `, and comes every ${duration(j.period)}` : ""}.`);
  return [
    troubleAt(source, "on the way in"),
    total === 0 ? unheard : journeys.map(heard),
    elsewhere.length > 0 && paragraph("finding warning", `That identifier comes in at ${some(elsewhere)}.`),
    total > journeys.length && paragraph("muted", `These are ${journeys.length} of ${count(total)} identifiers. Enter one to see the others.`),
    (coverage.missed > 0 || coverage.crowded) && paragraph("warning", "The traffic is more than this page can follow, so it may have overlooked frames."),
  ];
}

/** @param {any} j @param {string} to */
function rules(j, to) {
  const rows = [
    ...j.outcomes.map((/** @type {any} */ o) => [o.rule ? ruleName(o.kind, o.rule) : "no rule", o.to, verdict(o.text, o.fate), count(o.count), ago(o.age)]),
    ...j.unmatched.map((/** @type {any} */ v) => [link(ruleName(v.kind, v.rule), "trace", { rules: v.rule, port: place(j), frame: j.frame }), v.to,
      span("muted", "not taken, because the frame does not meet the route's match."), "", ""]),
  ];
  const more = j.unmatched_count - j.unmatched.length;
  return [
    paragraph("", frameText(j.frame), ` from ${place(j)} `, span("muted", decoded(j))),
    rows.length ? table(["-Rule", "To", "*-Verdict", "#Frames", "#Last"], rows)
      : paragraph("finding bad", `No bridge and no route leads from ${place(j)} to ${to} for this frame.`),
    more > 0 && paragraph("muted", `${counted(more, "more route")} did not match either.`),
  ];
}

/** @param {any} end */
function departure(end) {
  const losing = end.losses.some((/** @type {any} */ loss) => loss.rate > 0);
  return line("", paragraph("", make("b", {}, end.name), `: the port sends ${count(end.rate)} frames a second.`), troubleAt(end, "on the way out"),
    !end.trouble && !losing && paragraph("finding good", "It is up and loses nothing now. ",
      end.link ? "If a forwarded frame is missing, ask the same question on the next gateway's page." : "What a rule forwards to it is sent."));
}

/** @type {import("./ask.js").Part[]} */
export const why = [
  part("journey", async (asked) => {
    if (!asked.from) return paragraph("muted", "Choose the port at which the frame should reach this gateway.");
    const answer = await ask("page/why", { from: asked.from, id: asked.id, to: asked.to });
    const step = (/** @type {string} */ title, /** @type {any} */ content) => make("li", {}, make("h3", {}, title), content);
    const unseen = paragraph("muted", "No frame has reached the rules. ",
      link("Trace", "trace", { port: asked.from }), " shows what they would do with one.");
    return make("ol.steps", {},
      step("Does it come in?", arrival(answer, asked)),
      step("What do the rules do with it?", answer.total ? answer.journeys.map((/** @type {any} */ j) => rules(j, asked.to)) : unseen),
      step("Does it go out?", answer.targets.length ? answer.targets.map(departure) : paragraph("muted", "No rule has passed it to a port.")));
  }),
  part("stops", async (asked) => pagedTable("stops", ["-Where", "From", "To", "*-What happens to the frames", "#Per second", "#In all"],
    await ask("page/stops", searching(asked, "stops")),
    (/** @type {any} */ s) => [[s.where.length < 26 ? span("whole", s.where) : s.where, some(s.from ?? []), some(s.to ?? []), [verdict(s.text, s.fate), " ", span("code muted", s.reason)], count(s.rate), count(s.total)]],
    asked.stops ? "The search finds nothing." : "No port and no rule has counted a filtered or dropped frame since the gateway started.")),
];
