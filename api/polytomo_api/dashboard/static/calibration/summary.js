// What a calibration holds for, and how well it fits the scan that it was made from.

import { h } from "../lib/dom.js";
import { capitalised, channelNames, count, fixed, moment, number } from "../lib/format.js";
import { card, facts, muted, table } from "../lib/widgets.js";

const SOURCES = { slabs: "A slab scan", vials: "A vial phantom", water: "A water phantom" };

const thresholds = ({ bins_kev: edges }) => edges && `${edges.map((edge) => edge.join("–")).join(", ")} keV`;
const detector = ({ rows, columns }) => `${rows} × ${columns} pixels`;

function tube({ kvp, filters_mm: filters }) {
  return kvp && [`${kvp} kV`, ...Object.entries(filters).map(([name, mm]) => `${mm} mm ${name}`)].join(", ");
}

/** The scanner setting in brief. */
export function holdsFor({ holds_for: setting }) {
  const rest = [tube(setting), detector(setting)].filter(Boolean).join(" · ");
  return [h("div", {}, thresholds(setting) ?? count(setting.bins, "bin")), h("small", {}, rest)];
}

export function summaryCards({ id, created, owner, checksum, summary }) {
  const setting = summary.holds_for;
  const scanner = facts({
    "Energy bins": thresholds(setting) ?? setting.bins,
    Tube: tube(setting) ?? "Not stated",
    Detector: detector(setting),
    Counters: setting.counters,
  });
  const fit = facts({
    "Made from": `${SOURCES[summary.source] ?? summary.source}, with ${summary.materials.join(", ")}`,
    "Longest path": `${number(summary.thickest_mm)} mm of water`,
    "Count-rate loss": `${fixed(100 * summary.count_rate_loss, 1)}% of the open beam`,
    "Masked pixels": summary.masked_pixels,
    Added: `${moment(created)} by ${owner}`,
    Id: h("span", { class: "id" }, id),
    Checksum: h("span", { class: "id" }, checksum),
  });
  return [card("Holds for", scanner), card("Fit", fit), residualsCard(summary)];
}

function residualsCard({ holds_for: setting, residuals, rms_percent: rms }) {
  const name = ({ name, used }) => [capitalised(name), !used && h("small", { class: "caution" }, "left out")];
  const column = (title, bin) => [`#${title}`, ({ percent }) => fixed(percent[bin], 2)];
  const columns = {
    "Stack or vial": (row) => h("span", { class: "wrapped" }, name(row)),
    ...Object.fromEntries(channelNames(setting, setting.bins).map(column)),
  };
  return card(
    "Residuals (%)",
    muted("How far each stack or vial lies from the fit, in percent of its attenuation."),
    table([{ name: "RMS of those used", percent: rms, used: true }, ...residuals], columns),
  );
}
