// Everything that can be looked at in one job.

import { api, jobPath } from "../lib/api.js";
import { jobName, sentence } from "../lib/format.js";
import { openImage } from "../zarr/image.js";

const TITLES = { materials: "Material maps", mono: "Monoenergetic", residual: "Material residual" };

/** `kind` is "result" or "preview". Each image gains a `name`, a `title` and, where it has HU, `water` in 1/mm. */
export async function openStudy(job, kind, signal) {
  const root = jobPath(job.id, `/${kind}`);
  const finished = kind === "result";
  const [result, paths, scale] = await Promise.all([
    openImage(root, signal),
    finished ? imagesBeside(job, signal) : [],
    finished ? api(jobPath(job.id, "/measure"), { json: { rois: {} }, signal }) : {},
  ]);
  Object.assign(result, { name: "", title: finished ? "Reconstruction" : "Preview", water: scale.water_per_mm });
  const beside = await Promise.all(
    paths.map(async (path) => {
      const [image, name] = [await openImage(`${root}/${path}`, signal), path.split("/").pop()];
      const alike = !path.startsWith("materials") && image.channelNames.length === result.channelNames.length;
      const water = image.attributes.water_per_mm ?? (alike ? result.water : undefined);
      return Object.assign(image, { name, title: TITLES[name] ?? sentence(name), water });
    }),
  );
  const images = [result, ...beside];
  const warnings = [...(result.attributes.metrics?.warnings ?? []), ...(scale.warnings ?? [])];
  return {
    id: job.id,
    name: jobName(job),
    method: job.method,
    dataset: job.dataset,
    finished,
    result,
    images,
    image: (name) => images.find((image) => image.name === name),
    warnings: [...new Set(warnings)],
  };
}

/** Every image has a level 0. */
async function imagesBeside(job, signal) {
  const { items } = await api(jobPath(job.id, "/files"), { signal });
  return items.flatMap(({ key }) => key.match(/^(.+)\/0\/zarr\.json$/)?.[1] ?? []).sort();
}
