// What was recorded?
import { address, ask, part } from "./ask.js";
import { make, pageOf, pagedTable, paragraph, span } from "./dom.js";
import { bytes, count, counted, dated, some } from "./format.js";

/** @param {any} r @param {Record<string, string>} asked */
function recorder(r, asked) {
  const used = r.files.reduce((/** @type {number} */ sum, /** @type {any} */ file) => sum + file.bytes, 0);
  const lines = (/** @type {any} */ file) => [[
    make("a", { href: address(`api/v1/recordings/${encodeURIComponent(r.name)}/${encodeURIComponent(file.name)}`).href, download: file.name }, file.name),
    dated(file.modified), bytes(file.bytes), file.writing && span("good", "still growing")]];
  return make("div", {},
    make("h3", {}, `Recorder ${r.name}`),
    r.trouble && paragraph("finding warning", r.trouble),
    paragraph("", `It ${r.state === "armed" ? "waits for its trigger on" : "is recording"} ${r.ports.length ? some(r.ports) : "all ports"}. `,
      `Its files take ${bytes(used)} of ${bytes(r.keep_bytes)} in ${r.folder}. It has written ${counted(r.recorded, "frame")}, and `,
      span(r.missed ? "bad" : "", `missed ${r.missed ? count(r.missed) : "none"}`), "."),
    pagedTable(r.name, ["*-File", "Last written", "#-Size", "-State"], pageOf(r.files, asked[`${r.name}_page`]), lines, "It has no file yet."));
}

/** @type {import("./ask.js").Part[]} */
export const recordings = [
  part("recorders", async (asked) => {
    const all = await ask("api/v1/recordings");
    if (all.length === 0) return paragraph("muted", "The config has no recorder. Add the line [record.box] to it and reload: the gateway then keeps its newest traffic in files.");
    return [paragraph("muted", "Wireshark and fieldgw replay read these files."), all.map((/** @type {any} */ r) => recorder(r, asked))];
  }),
];
