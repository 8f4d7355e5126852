// The live view. The gateway filters and thins the stream, so a busy bus cannot swamp the browser.
import { byID, count, fillTable, pairs } from "./dom.js";

const KEPT = 200;
/** @type {any[]} */ let events = [];
let missed = 0, paused = false, changed = true, stream = new AbortController();

async function follow() {
  const { signal } = (stream = new AbortController());
  const query = new URLSearchParams({ filter: /** @type {HTMLInputElement} */ (byID("filter")).value, limit: String(KEPT) });
  const response = await fetch(new URL(`api/v1/frames?${query}`, location.origin + location.pathname), { signal });
  if (!response.ok || !response.body) return;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", chunk; !(chunk = await reader.read()).done; ) {
    const lines = (rest + chunk.value).split("\n");
    rest = lines.pop() ?? "";
    for (const event of lines.map((line) => JSON.parse(line))) {
      if (event.missed) missed += event.missed;
      else events.unshift(event);
    }
    events.length = Math.min(events.length, KEPT);
    changed = true;
  }
}

function draw() {
  if (!changed) return;
  changed = false;
  byID("missed").textContent = missed ? `${count(missed)} more were too many to show` : "";
  const time = (/** @type {string} */ text) => new Date(text).toLocaleTimeString("en-GB") + (text.match(/\.\d{1,6}/)?.[0] ?? ".").padEnd(7, "0");
  fillTable("frames", ["Time", "Port", "Way", "Frame", "Fate", "Signals"], events.map((e) => [
    { text: time(e.time), style: "code" }, e.peer ? `${e.port}/${e.peer}` : e.port, e.direction, { text: e.frame, style: "code" },
    { text: e.reason ? `${e.fate}: ${e.reason}` : e.fate ?? "", style: e.fate ?? "" }, e.message ? `${e.message}  ${pairs(e.signals)}` : "",
  ]), "No frame has passed yet.");
}

export async function showFrames() {
  byID("filter").addEventListener("input", () => {
    [events, missed, changed] = [[], 0, true];
    stream.abort();
  });
  byID("pause").addEventListener("click", () => {
    paused = !paused;
    byID("pause").textContent = paused ? "Resume" : "Pause";
    stream.abort();
  });
  setInterval(draw, 250);
  for (;;) {
    if (!paused) await follow().catch(() => {}); // the badge says when the gateway is gone
    await new Promise((resume) => setTimeout(resume, 300));
  }
}
