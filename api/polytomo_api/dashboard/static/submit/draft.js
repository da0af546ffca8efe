// A draft is the form's content as plain data. This file makes one from a job's options, and options from one.

import { isEmpty } from "../lib/format.js";
import { correctionChoices, correctionsOf } from "./corrections.js";
import { OPTIONS } from "./options.js";
import { fromText, toText } from "./values.js";

export const emptyDraft = () => ({
  method: "mars",
  typed: {}, // the text in each option's field
  typedParams: {}, // the same for each method's parameters, by method
  corrections: {}, // the choice for each one that is not automatic
  deliver: [],
  earlier: null, // the `method` and `provenance` of the result that the job repeats
  kept: {}, // options that have no field, as they will be sent
  origin: null, // the name of the job whose options were taken
  bound: null, // which of them belong to that job's scan
  edited: false,
});

export const without = (object, ...names) =>
  Object.fromEntries(Object.entries(object).filter(([key]) => !names.includes(key)));

/**
 * Nothing that a job was given is dropped: what has no field is kept beside the form. `rules` are its method's.
 * With its result's `provenance`, the new job takes the same seams, and warns if the version or the weights differ.
 */
export function draftOf({ options, priority }, rules, provenance = options.earlier) {
  const { method, params, corrections, deliver, volume, earlier: _, ...rest } = options;
  const grid = Object.entries(volume ?? {}).map(([key, value]) => [`volume.${key}`, value]);
  const given = [...Object.entries({ ...rest, priority }), ...grid].filter(([, value]) => !isEmpty(value));
  const typed = given.filter(([name, value]) => name in OPTIONS && value !== OPTIONS[name].default);
  const texts = (entries, rules) =>
    Object.fromEntries(entries.map(([name, value]) => [name, toText(value, rules[name])]));
  return {
    ...emptyDraft(),
    method,
    typed: texts(typed, OPTIONS),
    typedParams: { [method]: texts(Object.entries(params), rules) },
    corrections: correctionChoices(corrections),
    deliver: deliver ?? [],
    earlier: provenance && { method, provenance },
    kept: Object.fromEntries(given.filter(([name]) => !(name in OPTIONS))),
  };
}

/** The job `options` for a `scan`, and the `problems` that keep them from being sent, by the name of the field. */
export function optionsOf(draft, rules, scan) {
  const problems = {};
  function read(typed, rules, prefix = "") {
    const values = {};
    for (const [name, text] of Object.entries(typed ?? {})) {
      try {
        if (text.trim()) values[name] = fromText(text.trim(), rules[name]);
      } catch (error) {
        problems[prefix + name] = error.message;
      }
    }
    return values;
  }
  const params = read(draft.typedParams[draft.method], rules, "params.");
  const {
    "volume.shape": shape,
    "volume.voxel_mm": voxel,
    "volume.center_mm": centre,
    ...plain
  } = read(draft.typed, OPTIONS);
  const own = scan?.volume;
  const volume = (shape || voxel || centre) && {
    shape: shape ?? own?.shape,
    voxel_mm: voxel ?? own?.voxel_mm,
    center_mm: centre ?? own?.center_mm,
  };
  for (const [name, rule] of Object.entries(rules)) {
    if (rule.required && !(name in params)) problems[`params.${name}`] ??= `${rule.label} must be given.`;
  }
  if ((plain.mono_kev || draft.kept.basis) && !plain.materials) {
    problems.materials = `Name the materials: ${plain.mono_kev ? "monoenergetic images are made from their maps" : "the basis is for them"}.`;
  }
  const corrections = correctionsOf(draft.corrections);
  const { method, deliver, kept } = draft;
  // What the form holds of these is meant for the chosen scan.
  const replaced = ["label", "views", "slices", "rois", "accept"];
  const earlier = draft.earlier?.method === method ? { ...draft.earlier.provenance, replaced } : undefined;
  return { options: { ...kept, ...plain, method, params, corrections, deliver, volume, earlier }, problems };
}
