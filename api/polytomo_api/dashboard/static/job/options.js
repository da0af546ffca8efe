// What a job was asked to do. It is known in every state, from the moment that the job is submitted.

import { h } from "../lib/dom.js";
import { isObject } from "../lib/files.js";
import { isEmpty, sentence, setting, settings, shortId } from "../lib/format.js";
import { named } from "../lib/names.js";
import { card, facts } from "../lib/widgets.js";
import { FILES, OPTIONS } from "../submit/options.js";
import { toText } from "../submit/values.js";

const LABELS = { ...FILES, params: "Parameters", deliver: "Deliver to", volume: "Grid" };

const correction = (one) => (isObject(one) ? `${one.name} (${settings({ ...one, name: null })})` : one);

const WRITERS = {
  params: (params) =>
    Object.entries(params)
      .map(([name, value]) => `${name} ${toText(value)}`)
      .join(", "),
  corrections: (corrections) => {
    const named = corrections.map(correction).join(", ");
    return /(^|, )[+-]/.test(named) ? `automatic, with ${named}` : named;
  },
  deliver: (names) => names.join(", "),
  rois: (rois) => Object.keys(rois).join(", "),
  basis: () => "measured",
  geometry: () => "replaced",
  calibration: (id) => [named("calibration", id), " ", h("small", { class: "id" }, shortId(id))],
  volume: ({ shape, voxel_mm: voxel, center_mm: centre }) =>
    `${shape.join(" × ")} voxels of ${voxel.join(" × ")} mm, centred on ${centre.join(", ")} mm`,
};

export function optionsCard({ options, priority }) {
  const given = Object.entries({ ...options, label: null, earlier: null, priority }).filter(
    ([name, value]) => !isEmpty(value) && value !== OPTIONS[name]?.default,
  );
  const describe = ([name, value]) => [
    OPTIONS[name]?.label ?? LABELS[name] ?? sentence(name),
    WRITERS[name]?.(value) ?? (name in OPTIONS ? toText(value, OPTIONS[name]) : setting(value)),
  ];
  return card(
    "Options",
    facts({
      Method: options.method,
      Corrections: options.corrections ? "none" : "automatic",
      ...Object.fromEntries(given.map(describe)),
    }),
  );
}
