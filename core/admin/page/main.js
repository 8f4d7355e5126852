import { byID, count, duration, fillTable, make, pairs } from "./dom.js";
import { showFrames } from "./frames.js";
import { drawPicture } from "./picture.js";

const MOST_ROWS = 500;
let last = { at: Infinity, totals: /** @type {Map<string, number>} */ (new Map()) };

/** @param {string} route */
async function get(route) {
  // Built from the origin, as fetch refuses an address that has the token in it.
  const response = await fetch(new URL(`api/v1/${route}`, location.origin + location.pathname), { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

/** @param {Record<string, number>} counts */
const sum = (counts) => Object.values(counts).reduce((a, b) => a + b, 0);

/** @param {string} text @param {string} style */
function setBadge(text, style) {
  byID("health").textContent = text;
  byID("health").className = `badge ${style}`;
}

/** @param {any} status */
function showStatus(status) {
  const totals = new Map(), elapsed = status.uptime_s - last.at, before = last.totals;
  /** @type {import("./picture.js").Rate} */
  const rate = (key, total) => {
    totals.set(key, total);
    return elapsed > 0 ? Math.max(0, total - (before.get(key) ?? 0)) / elapsed : 0;
  };
  last = { at: status.uptime_s, totals };
  const minutes = Math.floor(status.uptime_s / 60), problems = status.problems.length;
  document.title = `${status.gateway} · fieldgw`;
  byID("name").textContent = status.gateway;
  byID("uptime").textContent = `up ${Math.floor(minutes / 60)} h ${minutes % 60} min ${Math.floor(status.uptime_s % 60)} s`;
  setBadge(problems ? `${problems} problem${problems > 1 ? "s" : ""}` : "healthy", problems ? "down" : "up");
  byID("problems").replaceChildren(...status.problems.map((/** @type {string} */ text) => make("li", {}, text)));
  drawPicture(status, rate);
  showPorts(status.ports);
  showReasons(status, rate);
  const sending = status.ports.filter((/** @type {any} */ port) => port.out.sent > 0);
  byID("delays").replaceChildren(...(sending.length ? sending.map(drawDelay) : [make("span", { class: "muted" }, "Nothing has been sent yet.")]));
}

/** @param {any[]} ports */
function showPorts(ports) {
  const rows = [], details = [];
  for (const p of ports) {
    const lost = sum(p.in.refused) + sum(p.in.dropped) + sum(p.out.dropped);
    rows.push([p.name, p.driver, { text: p.reason ? `${p.state}: ${p.reason}` : p.state, style: p.state }, p.in.frames, p.in.forwarded,
      sum(p.in.filtered), p.out.sent, p.out.queued, { text: count(lost), style: lost ? "number dropped" : "number" }, p.restarts]);
    for (const text of [pairs(p.counters), pairs(p.gauges), ...(p.notes ?? [])]) details.push([p.name, text]);
    for (const peer of p.peers ?? []) {
      const text = peer.up ? `up, round trip ${duration(peer.round_trip_us ?? 0)}` : `down: ${peer.reason}`;
      rows.push([`${p.name}/${peer.name}`, peer.address ?? "", { text, style: peer.up ? "up" : "down" }, "", "", "", peer.sent, peer.queued, "", ""]);
      details.push([`${p.name}/${peer.name}`, pairs(peer.counters)]);
    }
  }
  fillTable("ports", ["Name", "Driver or address", "Health", "#In", "#Forwarded", "#Filtered", "#Sent", "#Queued", "#Dropped", "#Restarts"], rows, "");
  fillTable("details", ["Where", "Counters and notes"], details.filter(([, text]) => text), "The drivers have nothing to add.");
}

/** @param {any} status @param {import("./picture.js").Rate} rate */
function showReasons(status, rate) {
  /** @type {import("./dom.js").Cell[][]} */ const lost = [];
  /** @type {import("./dom.js").Cell[][]} */ const filtered = [];
  /** @param {string} where @param {string} fate @param {Record<string, number>} counts */
  function add(where, fate, counts) {
    for (const [reason, n] of Object.entries(counts).filter(([, n]) => n > 0)) {
      const [rows, style] = fate === "filtered" ? [filtered, "filtered"] : [lost, "dropped"];
      rows.push([where, { text: fate, style }, reason, rate(`${where} ${fate} ${reason}`, n), n]);
    }
  }
  for (const p of status.ports) {
    add(`from ${p.name}`, "refused", p.in.refused);
    add(`from ${p.name}`, "dropped", p.in.dropped);
    add(`from ${p.name}`, "filtered", p.in.filtered);
    add(`to ${p.name}`, "dropped", p.out.dropped);
    add(`to ${p.name}`, "unknown", { "its driver died": p.out.unknown });
  }
  for (const route of status.routes) add(`route ${route.name}`, "dropped", route.dropped);
  fillTable("reasons", ["Where", "Fate", "Reason", "#A second", "#Total"], [...lost, ...filtered].slice(0, MOST_ROWS), "Every frame has been forwarded.");
}

/** Bucket i holds the ages up to 2^i µs. @param {any} port */
function drawDelay(port) {
  /** @type {number[]} */ const buckets = port.out.delay.buckets;
  const tallest = Math.max(...buckets, 1), step = 10;
  const bars = buckets.map((n, i) => {
    const height = n && Math.max(1.5, (34 * n) / tallest);
    return make("svg:rect", { x: i * step, y: 54 - height, width: step - 1, height }, make("svg:title", {}, `${count(n)} up to ${duration(2 ** i)}`));
  });
  const ticks = [10, 1e3, 1e5, 1e7].map((micros) =>
    make("svg:text", { x: (Math.log2(micros) + 1) * step, y: 66, class: "small", "text-anchor": "middle" }, duration(micros)));
  const mean = port.out.delay.sum_us / port.out.sent;
  return make("svg:svg", { viewBox: "0 0 260 70", role: "img", "aria-label": `Ages on ${port.name}` },
    make("svg:text", { y: 12 }, port.name),
    make("svg:text", { x: 260, y: 12, class: "small", "text-anchor": "end" }, `mean ${duration(mean)}, max ${duration(port.out.delay.max_us)}`),
    make("svg:line", { x2: 240, y1: 54.5, y2: 54.5 }), ...bars, ...ticks);
}

/** @param {any[]} entries */
function showEntries(entries) {
  const rows = entries.slice(0, MOST_ROWS).map((e) => [e.bridge, `${e.bus} ${e.kind.replace("_", " ")}`, { text: `0x${e.value.toString(16).toUpperCase()}`, style: "code" },
    e.place, e.static ? "static" : e.contested ? "contested" : "learned", { text: e.age_ms < 0 ? "never" : duration(e.age_ms * 1e3), style: "number" }]);
  if (entries.length > MOST_ROWS) rows.push([`${count(entries.length - MOST_ROWS)} more`, "see fieldgw table"]);
  fillTable("entries", ["Bridge", "Kind", "Value", "Place", "Source", "#Last heard"], rows, "Nothing has been learned yet.");
}

showFrames();
for (;;) {
  const answers = await Promise.all([get("status"), get("table")]).catch(() => null);
  document.body.classList.toggle("offline", !answers);
  if (answers) {
    showStatus(answers[0]);
    showEntries(answers[1]);
  } else {
    setBadge("no answer; these figures are old", "down");
  }
  await new Promise((resume) => setTimeout(resume, 1000));
}
