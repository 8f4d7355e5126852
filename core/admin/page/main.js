// Shows one view at a time, asks for it every second, and says when the answers stop. The address
// holds the view and its parameters, as #bus?port=press&id=123, so any of them can be bookmarked.
import { ask } from "./ask.js";
import { bus } from "./bus.js";
import { byID, make, render } from "./dom.js";
import { ago, clock, counted, duration } from "./format.js";
import { health } from "./health.js";
import { recordings } from "./recordings.js";
import { signals } from "./signals.js";
import { trace } from "./trace.js";
import { why } from "./why.js";

const views = new Map(Object.entries({ health, why, trace, bus, signals, recordings }));
const ASK_EVERY = 1000, OLD_AFTER = 4000, TYPING = 200;
const SILENT = "The gateway does not answer.";

let view = "health", parameters = new URLSearchParams();
/** @type {any} */ let pulse;
/** When the figures on the page were true, or 0 before the first, and why the last request failed. */
let trueAt = 0, failure = "";
let round = 0, timer = 0, unansweredSince = 0;

const fields = () => /** @type {HTMLInputElement[]} */ ([...byID(view).querySelectorAll("[name]")]);

async function refresh() {
  clearTimeout(timer);
  const mine = ++round, began = Date.now(), asked = new URLSearchParams(parameters);
  const values = new Proxy({}, { get: (_, name) => asked.get(String(name)) ?? "" });
  const shown = document.hidden ? [] : views.get(view) ?? []; // a tab in the background keeps only its title true
  unansweredSince ||= began;
  const beat = ask("page/pulse").then((answer) => ([pulse, unansweredSince] = [answer, 0]));
  const [beaten, ...parts] = await Promise.allSettled([beat, ...shown.map((part) => part(values))]);
  if (mine !== round) return;
  timer = setTimeout(refresh, Math.max(TYPING, began + ASK_EVERY - Date.now()));
  for (const part of parts) if (part.status === "fulfilled") part.value();
  const error = [beaten, ...parts].find((result) => result.status === "rejected")?.reason;
  failure = error ? (error.name === "Error" ? `The gateway says: ${error.message}.` : SILENT) : "";
  if (!error && shown.length) trueAt = Date.now() - 1000 * pulse.age;
  fillPlaces();
  showHeader();
}

/** Says why there are no new figures, or returns "". */
function trouble() {
  if (failure) return failure;
  if (unansweredSince && Date.now() - unansweredSince > OLD_AFTER - ASK_EVERY) return SILENT;
  return pulse?.age * 1000 > OLD_AFTER ? "The gateway answers, but has no new figures." : "";
}

// This runs by its own timer, as a request into a cut network neither fails nor returns for a while.
function showHeader() {
  const cause = trouble(), old = cause !== "";
  document.body.classList.toggle("offline", old || Date.now() - trueAt > OLD_AFTER + ASK_EVERY);
  render("contact", old && `${cause} ${trueAt ? `All figures are old: they are from ${clock(trueAt)}.` : ""}`);
  if (!pulse) return;
  let [text, style] = ["healthy", "good"];
  if (pulse.warnings) [text, style] = [counted(pulse.warnings, "warning"), "warning"];
  if (pulse.problems) [text, style] = [counted(pulse.problems, "problem"), "bad"];
  if (old) [text, style] = ["no contact", "bad"];
  render("badge", text);
  byID("badge").className = `badge ${style}`;
  render("name", pulse.gateway);
  document.title = `${pulse.gateway}: ${text} · fieldgw`;
  render("summary", !old && [`up ${duration(Math.round(pulse.uptime))}`, pulse.incidents > 0 &&
    [" · ", make("a.warning", { href: "#health?incidents=on" }, `${counted(pulse.incidents, "incident")}, latest ${ago(pulse.incident_age)}`)]]);
}

function fillPlaces() {
  /** @type {string[]} */ const places = pulse?.places ?? [];
  for (const field of fields()) {
    if (!(field instanceof HTMLSelectElement) || field.dataset.places === undefined) continue;
    const chosen = parameters.get(field.name) ?? "";
    const names = places.filter((name) => {
      if (field.dataset.places === "ports") return !name.includes("/");
      return field.dataset.places !== "sources" || !places.some((other) => other.startsWith(`${name}/`));
    });
    if (chosen && !names.includes(chosen)) names.push(chosen);
    if (names.join() === [...field.options].slice(1).map((option) => option.value).join()) continue;
    field.replaceChildren(field.options[0], ...names.map((name) => new Option(name)));
    field.value = chosen;
  }
}

function navigate() {
  const [, name, query] = location.hash.match(/^#?([^?]*)\??(.*)$/s) ?? [];
  [view, parameters] = [views.has(name) ? name : "health", new URLSearchParams(query)];
  for (const other of views.keys()) byID(other).hidden = other !== view;
  for (const tab of document.querySelectorAll("nav a")) {
    if (tab.getAttribute("href")?.split("?")[0] === `#${view}`) tab.setAttribute("aria-current", "page");
    else tab.removeAttribute("aria-current");
  }
  fillPlaces();
  for (const field of fields()) {
    if (field.type === "checkbox") field.checked = parameters.has(field.name);
    else field.value = parameters.get(field.name) ?? "";
  }
  remember();
  refresh();
}

/** A view's tab leads back to it as it was left. */
function remember() {
  const hash = parameters.size ? `#${view}?${parameters}` : `#${view}`;
  document.querySelector("nav [aria-current]")?.setAttribute("href", hash);
  return hash;
}

/** @param {string} name @param {string} value @param {number} delay */
function set(name, value, delay) {
  if (value) parameters.set(name, value);
  else parameters.delete(name);
  location.replace(remember()); // no history for each key
  round++;
  clearTimeout(timer);
  timer = setTimeout(refresh, delay);
}

document.addEventListener("input", (event) => {
  const field = /** @type {HTMLInputElement} */ (event.target);
  for (const name of [...parameters.keys()]) if (name.endsWith("_page")) parameters.delete(name);
  set(field.name, field.type === "checkbox" && !field.checked ? "" : field.value, TYPING);
});
document.addEventListener("click", (event) => {
  const { set: name, to } = /** @type {HTMLElement} */ (event.target).closest("button")?.dataset ?? {};
  if (name) set(name, to ?? "", 0);
});
addEventListener("hashchange", () => location.hash !== remember() && navigate());
document.addEventListener("refresh", refresh);
document.addEventListener("visibilitychange", refresh);
setInterval(showHeader, 500);
navigate();
