// What a finished job measured, and what it was asked.

import { h } from "../lib/dom.js";
import { channelNames, duration, fixed, megabytes, moment, number, sentence } from "../lib/format.js";
import { bar, card, facts, table } from "../lib/widgets.js";

const BIN_FIGURES = {
  residual: ["#Residual", number],
  misfit: ["#Misfit", number],
  noise: ["#Noise (1/mm)", number],
  mean_noise: ["#Noise of a mean", number],
  edge_width_mm: ["#Edge (mm)", number],
  psnr_db: ["#PSNR (dB)", (value) => fixed(value, 1)],
  ssim: ["#SSIM", (value) => fixed(value, 3)],
};

export function binsCard(attributes) {
  const { bins } = attributes.metrics;
  const names = channelNames(attributes, bins.length);
  const shown = Object.entries(BIN_FIGURES).filter(([key]) => key in bins[0]);
  const columns = shown.map(([key, [title, format]]) => [title, (bin) => format(bin[key])]);
  return card("Metrics by bin", table(bins, { Bin: (_, index) => names[index], ...Object.fromEntries(columns) }));
}

export function stagesCard({ queued, total, stages }) {
  const longest = Math.max(...Object.values(stages), 1e-9);
  const row = ([stage, seconds]) => [
    h("span", {}, sentence(stage)),
    bar(seconds / longest, stage),
    h("span", { class: "number" }, duration(seconds)),
  ];
  const sum = h("p", { class: "muted" }, `${duration(total)} in all, and ${duration(queued)} in the queue.`);
  return card("Time by stage", h("div", { class: "stages" }, Object.entries(stages).map(row)), sum);
}

/** `image` is the result, once there is one. */
export function detailsCard(job, image) {
  const { metrics = {}, params = job.options.params, provenance } = image?.attributes ?? {};
  const grid = image?.levels[0];
  return card(
    "Details",
    facts({
      Method: job.method,
      Parameters: settings(params),
      Volume:
        grid &&
        `${grid.shape.join(" × ")} voxels of ${grid.voxel.map((mm) => Number(mm.toPrecision(4))).join(" × ")} mm`,
      "Views used": metrics.views_used,
      Corrections: settings(metrics.corrections),
      "Seam error": metrics.segments > 1 && `${number(100 * metrics.seam_error, 2)}%`,
      "Peak memory": metrics.peak_memory_mb && megabytes(metrics.peak_memory_mb),
      Submitted: `${moment(job.created)} by ${job.owner}, priority ${job.priority}`,
      Scan: h("a", { class: "id", href: `#/jobs?dataset=${encodeURIComponent(job.dataset)}` }, job.dataset),
      Job: h("span", { class: "id" }, job.id),
      Provenance: provenance && h("span", { class: "id" }, settings(provenance)),
    }),
  );
}

function settings(values) {
  const entries = Object.entries(values ?? {}).filter(([, value]) => value !== null);
  return entries.map(([name, value]) => `${name.replaceAll("_", " ")} ${setting(value)}`).join(", ");
}

function setting(value) {
  if (Array.isArray(value)) return `[${value.slice(0, 8).map(setting).join(", ")}${value.length > 8 ? ", …" : ""}]`;
  if (value && typeof value === "object") return `(${settings(value)})`;
  return typeof value === "number" && !Number.isInteger(value) ? number(value) : `${value}`;
}
