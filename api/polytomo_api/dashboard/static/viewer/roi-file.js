// ROI files, as `polytomo measure --rois` reads them, and the table that it writes.

import { jobPath, request } from "../lib/api.js";
import { isObject, readJsonObject, save } from "../lib/files.js";
import { SHAPES, shapeOf } from "./roi-shapes.js";

const MOST_ROIS = 256; // as many as `polytomo measure` takes
export const MOST_NAME_LENGTH = 200;

function byName(rois) {
  if (rois.length > MOST_ROIS) throw new Error(`A file holds ${MOST_ROIS} ROIs at most.`);
  return Object.fromEntries(rois.map(({ name, region }) => [name, region]));
}

export const saveRois = (rois) => save(`${JSON.stringify(byName(rois), null, 2)}\n`, "rois.json");

/** Saves the ROIs' figures in every channel of a job's image as CSV. */
export async function saveFigures(rois, job, imageName) {
  const json = { rois: byName(rois), image: imageName || undefined };
  const table = await request(jobPath(job.id, "/measure?format=csv"), { json, slow: true });
  save(table, `${job.id}-${imageName || "bins"}-rois.csv`);
}

/** `rois` and those of the file. One that is there already is skipped, and another of the same name is numbered. */
export async function withRoisOf(file, rois) {
  const entries = Object.entries(await readJsonObject(file));
  if (!entries.length) throw new Error(`${file.name} holds no ROI.`);
  if (entries.length > MOST_ROIS) throw new Error(`${file.name} holds more than ${MOST_ROIS} ROIs.`);
  const all = new Map(rois.map(({ name, region }) => [name, region]));
  for (const [name, entry] of entries) {
    const given = isObject(entry) && Object.fromEntries(Object.entries(entry).filter(([, value]) => value !== null));
    const problem = problemOf(given);
    if (problem) throw new Error(`In ${file.name}, the ROI “${name}” ${problem}.`);
    const region = Object.fromEntries(
      keysOf(given)
        .filter((key) => key in given)
        .map((key) => [key, given[key]]),
    );
    const taken = (one) => all.has(one) && JSON.stringify(all.get(one)) !== JSON.stringify(region);
    let free = name;
    for (let number = 2; taken(free); number++) free = `${name} (${number})`;
    all.set(free, region);
  }
  return [...all].map(([name, region]) => ({ name, region }));
}

const keysOf = (region) => ["center_mm", ...SHAPES[shapeOf(region)].keys, ...("height_mm" in region ? ["axis"] : [])];
const isLength = (value) => Number.isFinite(value) && value > 0;
const isTriple = (value, test) => Array.isArray(value) && value.length === 3 && value.every(test);

function problemOf(region) {
  if (!region) return 'must look like {"center_mm": [z, y, x], "radius_mm": 1.5}';
  const keys = keysOf(region);
  const stray = Object.keys(region).find((key) => !keys.includes(key));
  if (stray) return `has the key ${stray}, but a ${shapeOf(region)} has only ${keys.join(", ")}`;
  if (!isTriple(region.center_mm, Number.isFinite)) return "needs center_mm as three numbers: z, y and x";
  if ("size_mm" in region) return !isTriple(region.size_mm, isLength) && "needs size_mm as three numbers above 0";
  if (!["z", "y", "x", undefined].includes(region.axis)) return 'needs axis as "z", "y" or "x"';
  const wrong = SHAPES[shapeOf(region)].keys.find((key) => !isLength(region[key]));
  return wrong && `needs ${wrong} as a number above 0`;
}
