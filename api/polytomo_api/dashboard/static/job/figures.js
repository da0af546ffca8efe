// What a finished job measured, and where it came from.

import { h } from "../lib/dom.js";
import { channelNames, datasetName, duration, fixed, megabytes, moment, number, settings } from "../lib/format.js";
import { bar, card, facts, muted, table } from "../lib/widgets.js";

const BIN_FIGURES = {
  residual: ["#Residual", number],
  misfit: ["#Misfit", number],
  noise: ["#Noise (1/mm)", number],
  mean_noise: ["#Noise of an ROI mean (1/mm)", number],
  edge_width_mm: ["#Edge width (mm)", number],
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

/** How well the result predicts the views that it was not given, beside the baselines. */
export function heldOutCard(attributes) {
  const check = attributes.metrics.hold_out;
  if (!check) return null;
  const names = channelNames(attributes, check.residual.result.length);
  const column = (method) => [
    `#${method === "result" ? `This job (${attributes.method})` : method}`,
    (_, bin) => [
      h("b", {}, `${number(100 * check.residual[method][bin])}%`),
      h("small", {}, `misfit ${number(check.misfit[method]?.[bin])}`),
    ],
  ];
  const methods = [...new Set(["result", ...Object.keys(check.residual)])];
  return card(
    "Held-out check",
    table(names, { Bin: (name) => name, ...Object.fromEntries(methods.map(column)) }),
    muted(
      `The relative RMS error in predicting ${check.views} views that were left out. Lower is better. `,
      "The misfit is the error over the noise, and is 1 where noise alone explains it.",
    ),
  );
}

export function stagesCard({ queued, total, stages }) {
  const longest = Math.max(...Object.values(stages), 1e-9);
  const row = ([stage, seconds]) => [
    h("span", {}, stage.replaceAll("_", " ")),
    bar(seconds / longest, stage),
    h("span", { class: "number" }, duration(seconds)),
  ];
  const sum = h("p", { class: "muted" }, `${duration(total)} in all, and ${duration(queued)} in the queue.`);
  return card("Time by stage", h("div", { class: "stages" }, Object.entries(stages).map(row)), sum);
}

/** `image` is the result, once there is one. */
export function detailsCard(job, image) {
  const { metrics = {}, params, provenance } = image?.attributes ?? {};
  const grid = image?.levels[0];
  return card(
    "Details",
    facts({
      "Parameters used": settings(params),
      Volume:
        grid &&
        `${grid.shape.join(" × ")} voxels of ${grid.voxel.map((mm) => Number(mm.toPrecision(4))).join(" × ")} mm`,
      "Views used": metrics.views_used,
      "Corrections found": settings(metrics.corrections),
      "Seam error": metrics.segments > 1 && `${number(100 * metrics.seam_error, 2)}%`,
      "Peak memory": metrics.peak_memory_mb && megabytes(metrics.peak_memory_mb),
      Submitted: `${moment(job.created)} by ${job.owner}`,
      Scan: h(
        "a",
        { href: `#/jobs?dataset=${encodeURIComponent(job.dataset)}` },
        datasetName(job.dataset, job.dataset_name),
      ),
      Job: h("span", { class: "id" }, job.id),
      Provenance: provenance && h("span", { class: "id" }, settings(provenance)),
    }),
  );
}
