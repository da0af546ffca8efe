// Everything that can be looked at in one job.

import { api, jobPath } from "../lib/api.js";
import { jobName, sentence } from "../lib/format.js";
import { openImage } from "../zarr/image.js";
import { sumOf } from "../zarr/sum.js";
import { orientationOf } from "./orientation.js";

const TITLES = {
  sum: "Full spectrum",
  materials: "Material maps",
  mono: "Monoenergetic",
  vnc: "Virtual non-contrast",
  vnca: "Virtual non-calcium",
  zeff: "Effective atomic number",
  residual: "Material residual",
  metal: "Metal mask",
};

// These hold what the error bars and further images are computed from.
const INTERNAL = ["materials/unbiased", "materials/noise", "materials/unclipped"];

/** `kind` is "result" or "preview". Each image gains a `name`, a `title` and, where it has HU, `water` in 1/mm. */
export async function openStudy(job, kind, signal) {
  const root = jobPath(job.id, `/${kind}`);
  const finished = kind === "result";
  const [result, paths, scale] = await Promise.all([
    openImage(root, signal),
    finished ? imagesBeside(job, signal) : [],
    finished ? api(jobPath(job.id, "/measure"), { json: { rois: {} }, signal, slow: true }) : {},
  ]);
  Object.assign(result, { name: "", title: finished ? "Energy bins" : "Preview", water: scale.water_per_mm });
  const named = (image, name) => Object.assign(image, { name, title: TITLES[name] ?? sentence(name) });
  async function open(path) {
    const image = await openImage(`${root}/${path}`, signal);
    const holdsTheBins = `${image.channelNames}` === `${result.channelNames}` && image.unit === result.unit;
    const { water_per_mm: own, hounsfield = true } = image.attributes;
    if (hounsfield) image.water = own ?? (holdsTheBins ? result.water : undefined);
    return named(image, path.split("/").pop());
  }
  const summable = scale.sum_weights?.length > 1 && result.unit === "1/mm";
  const sum = summable ? [named(sumOf(result, scale.sum_weights), "sum")] : [];
  const images = [result, ...sum, ...(await Promise.all(paths.map(open)))];
  const image = (name) => images.find((one) => one.name === name);
  const warnings = [...(result.attributes.metrics?.warnings ?? []), ...(scale.warnings ?? [])];
  return {
    id: job.id,
    name: jobName(job),
    method: job.method,
    dataset: job.dataset,
    finished,
    rois: finished ? Object.entries(job.options?.rois ?? {}).map(([name, region]) => ({ name, region })) : [],
    result,
    images,
    image,
    maps: image("materials"),
    orientation: orientationOf(result.attributes),
    warnings: [...new Set(warnings)],
  };
}

/** The paths of the images beside the result's own. Every image has a level 0. */
async function imagesBeside(job, signal) {
  const { items } = await api(jobPath(job.id, "/files"), { signal });
  const paths = items.flatMap(({ key }) => key.match(/^(.+)\/0\/zarr\.json$/)?.[1] ?? []);
  return paths.filter((path) => !INTERNAL.includes(path)).sort();
}
