// What an earlier job's options say of its scan alone. A label is often a patient's name, so it goes to no other scan.

import { without } from "./draft.js";

const TYPED = { label: "label", views: "views", slices: "slices", accept: "accepted refusals" };
const KEPT = { rois: "ROIs" };

const picked = (values, names) => Object.fromEntries(Object.entries(values).filter(([name]) => name in names));

/** The draft that was made from a job on the scan of this id, with a record of what belongs to that scan. */
export const boundTo = (draft, scan) => ({
  ...draft,
  bound: { scan, typed: picked(draft.typed, TYPED), kept: picked(draft.kept, KEPT), left: null },
});

/**
 * The draft for the scan of this id, or for none. Leaving the earlier job's scan takes out what belongs to it, also
 * where the user has added to it, and `bound.left` names what went. Coming back fills the empty fields again.
 */
export function fittedTo(draft, scan) {
  const { bound, typed, kept } = draft;
  if (!bound || (scan === bound.scan) === !bound.left) return draft;
  if (scan === bound.scan) {
    const filled = Object.fromEntries(Object.entries(typed).filter(([, text]) => text));
    return {
      ...draft,
      typed: { ...bound.typed, ...filled },
      kept: { ...bound.kept, ...kept },
      bound: { ...bound, left: null },
    };
  }
  const texts = Object.keys(TYPED).filter((name) => name in bound.typed && typed[name]?.includes(bound.typed[name]));
  const files = Object.keys(bound.kept).filter(
    (name) => JSON.stringify(kept[name]) === JSON.stringify(bound.kept[name]),
  );
  const left = [...texts.map((name) => TYPED[name]), ...files.map((name) => KEPT[name])];
  return { ...draft, typed: without(typed, ...texts), kept: without(kept, ...files), bound: { ...bound, left } };
}
