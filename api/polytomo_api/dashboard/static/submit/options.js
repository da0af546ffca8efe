// The job options that the form has fields for, under the names that the service knows them by.

import { refuseAmbiguous } from "../lib/numbers.js";

const list = (items, limits) => ({ type: "array", items, ...limits });
const triple = (items) => list(items, { minItems: 3, maxItems: 3 });
const integer = (minimum, maximum) => ({ type: "integer", minimum, maximum });

/** Rules as in values.js. `placeholder` says what holds if the field is left empty. */
export const OPTIONS = {
  label: { label: "Label", type: "string", maxLength: 200, description: "Your own name for the job" },
  materials: {
    label: "Material maps",
    ...list({ type: "string" }),
    placeholder: "none",
    description: "In mg/mL. For example: water, bone, iodine",
  },
  mono_kev: {
    label: "Monoenergetic images (keV)",
    ...list({ type: "number", minimum: 1, maximum: 800 }),
    placeholder: "none",
    description: "Made from the material maps. For example: 50, 70",
  },
  derive: {
    label: "Derived images",
    ...list({ type: "string" }),
    placeholder: "none",
    description: "Any of vnc (non-contrast), vnca (non-calcium) and zeff (effective atomic number)",
  },
  calibration: { label: "Calibration", type: "string", description: "It must match the scan's thresholds and tube" },
  accept: {
    label: "Accepted refusals",
    ...list({ type: "string" }),
    placeholder: "none",
    description: "Their codes. The job then goes on with a warning, and its values may be wrong.",
  },
  slices: {
    label: "Slices",
    read: readSlices,
    write: (slices) => slices.join(":"),
    placeholder: "all",
    description: "For a quick trial: 40:44 is slices 40 to 43",
  },
  views: {
    label: "Views",
    read: readViews,
    write: writeViews,
    placeholder: "all",
    description: "By index: 0:100, 120 is views 0 to 99, and 120",
  },
  view_step: { label: "View step", ...integer(1, 1_000_000), default: 1, description: "2 uses every second view" },
  bins: { label: "Bins", ...list(integer(0, 127)), placeholder: "all", description: "The energy bins to keep, from 0" },
  hold_out: {
    label: "Held-out share of views",
    type: "number",
    exclusiveMinimum: 0,
    maximum: 0.5,
    placeholder: "none",
    description: "0.1 leaves out a tenth, and tests how well the result predicts them",
  },
  "volume.shape": {
    label: "Volume (voxels)",
    ...triple(integer(1, 65_536)),
    placeholder: "the scan's",
    description: "z, y, x",
  },
  "volume.voxel_mm": {
    label: "Voxel size (mm)",
    ...triple({ type: "number", exclusiveMinimum: 0 }),
    placeholder: "the scan's",
    description: "z, y, x",
  },
  "volume.center_mm": {
    label: "Centre (mm)",
    ...triple({ type: "number" }),
    placeholder: "the scan's",
    description: "z, y, x",
  },
  backend: {
    label: "Projector back end",
    enum: ["cpu", "triton", "astra"],
    description: "By default the fastest that works",
  },
  segments: { label: "Segments", ...integer(1, 4096), description: "Parts along z, which workers share" },
  priority: { label: "Priority", ...integer(0, 9), default: 5, description: "From 0 to 9; 9 goes first" },
};

export const CORRECTIONS = {
  pixels: "Bad pixels",
  drift: "Threshold drift",
  scatter: "Scatter",
  flux: "Flux drift",
  axis: "Centre of rotation",
  rings: "Ring artefacts",
  hardening: "Beam hardening",
  motion: "Rigid motion",
  metal: "Metal artefacts",
};

/** The codes that a refusal offers to accept. */
export const refusalCodes = (message) => [
  ...new Set([...(message ?? "").matchAll(/--accept (\w+(?:,\w+)*)/g)].flatMap(([, codes]) => codes.split(","))),
];

/** Options that are given as JSON files. */
export const FILES = { rois: "ROIs", basis: "Material basis", geometry: "Geometry" };

/** The start and the stop of a range such as 40:44, or of a single index. */
function readRange(text) {
  const [, start, stop = Number(start) + 1] = text.match(/^(\d+)(?::(\d+))?$/) ?? [];
  return Number(start) < Number(stop) ? [Number(start), Number(stop)] : null;
}

function readSlices(text) {
  const range = readRange(text.replace(/\s*:\s*/, ":"));
  if (!range) throw new Error("Slices must be the first slice and one past the last, such as 40:44.");
  return range;
}

/** Ranges are sent as they are, and the service writes them out. */
function readViews(text) {
  refuseAmbiguous(text, "Views", true);
  const words = text
    .replace(/\s*:\s*/g, ":")
    .split(/[\s,;]+/)
    .filter(Boolean);
  const wrong = words.find((word) => !readRange(word.replace(/^(\d+:\d+):[1-9]\d*$/, "$1")));
  if (wrong) throw new Error(`Views: “${wrong}” is neither an index nor a range such as 0:100 or 0:100:2.`);
  return words.map((word) => (word.includes(":") ? word : Number(word)));
}

/** A long list comes from the service with ranges in it already. */
function writeViews(views) {
  const runs = [];
  for (const view of views) {
    if (typeof view === "string") runs.push({ text: view });
    else if (runs.at(-1)?.stop === view) runs.at(-1).stop++;
    else runs.push({ start: view, stop: view + 1 });
  }
  return runs.map(({ text, start, stop }) => text ?? (stop > start + 1 ? `${start}:${stop}` : start)).join(", ");
}
