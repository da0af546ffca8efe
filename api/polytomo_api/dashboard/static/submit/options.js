// The job options that the form has fields for, under the names that the service knows them by.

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
  calibration: { label: "Calibration", type: "string", description: "It must match the scan's thresholds and tube" },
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
  flux: "Flux drift",
  axis: "Centre of rotation",
  rings: "Ring artefacts",
  hardening: "Beam hardening",
  motion: "Rigid motion",
  metal: "Metal artefacts",
};

/** Options that are given as JSON files. */
export const FILES = { rois: "ROIs", basis: "Material basis", geometry: "Geometry" };

// More indices than this do not fit into a request.
const MOST_VIEWS = 150_000;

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

function readViews(text) {
  const words = text
    .replace(/\s*:\s*/g, ":")
    .split(/[\s,;]+/)
    .filter(Boolean);
  const ranges = words.map(readRange);
  if (ranges.includes(null)) {
    throw new Error(`Views: “${words[ranges.indexOf(null)]}” is neither an index nor a range such as 0:100.`);
  }
  if (ranges.reduce((sum, [start, stop]) => sum + stop - start, 0) > MOST_VIEWS) {
    throw new Error(`Views may list ${MOST_VIEWS} indices at most.`);
  }
  return ranges.flatMap(([start, stop]) => Array.from({ length: stop - start }, (_, index) => start + index));
}

function writeViews(views) {
  const ranges = [];
  for (const view of views) {
    if (ranges.at(-1)?.[1] === view) ranges.at(-1)[1]++;
    else ranges.push([view, view + 1]);
  }
  return ranges.map(([start, stop]) => (stop > start + 1 ? `${start}:${stop}` : start)).join(", ");
}
