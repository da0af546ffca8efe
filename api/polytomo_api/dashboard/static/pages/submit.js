// The form for a new job. `#/submit?from=ID` fills it with the options of an earlier one.

import { h, update } from "../lib/dom.js";
import { jobLink, percent } from "../lib/format.js";
import { button, card, failure, folded, heading, loading } from "../lib/widgets.js";
import * as fields from "../submit/fields.js";
import { JobForm } from "../submit/form.js";

const ADVANCED = {
  "Slices, views and bins": ["slices", "views", "view_step", "bins", "hold_out"],
  "Reconstruction grid": ["volume.shape", "volume.voxel_mm", "volume.center_mm"],
  Computing: ["priority", "segments", "backend"],
};

const forms = new Map(); // by user

export function submitPage({ query, me, signal }) {
  if (!forms.has(me.name)) forms.set(me.name, newForm(me.name));
  const form = forms.get(me.name);
  let taking = query.get("from");

  async function open() {
    await form.open(signal, taking);
    if (signal.aborted || form.offersError) return;
    // Once the options are taken, Back or a reload must not take them again, over the user's changes.
    if (taking) history.replaceState(null, "", "#/submit");
    taking = null;
    draw();
  }

  async function onsubmit(event) {
    event.preventDefault();
    const job = await form.submit();
    if (job && !signal.aborted) location.hash = jobLink(job.id);
    element.querySelector("[aria-invalid=true]")?.focus();
  }

  const element = h("form", { class: "stack narrow", novalidate: true, onsubmit });
  function draw() {
    const usable = form.offers && !taking;
    update(
      element,
      heading("Submit"),
      usable && form.origin && h("p", { class: "notice running" }, `The form holds the options of ${form.origin}.`),
      card("Scan", form.picker.view()),
      form.offersError && h("div", { "data-key": "offers" }, failure(form.offersError, open)),
      usable ? [basics(form), advanced(form), ending(form)] : !form.offersError && loading(),
    );
  }
  form.addEventListener("change", draw, { signal });
  draw();
  open();
  return element;
}

/** The link to this page shows how far an upload is, since that goes on behind other pages. */
function newForm(owner) {
  const form = new JobForm(owner);
  const link = document.querySelector('nav a[href="#/submit"]');
  form.picker.addEventListener("change", () => {
    if (form.picker.upload) link.dataset.progress = percent(form.picker.upload.fraction);
    else delete link.dataset.progress;
  });
  return form;
}

const grid = (...children) => h("div", { class: "fields" }, children);

function basics(form) {
  return card(
    "Reconstruction",
    grid(
      fields.optionField(form, "label", { placeholder: form.defaultLabel }),
      fields.methodField(form),
      fields.calibrationField(form),
      fields.optionField(form, "materials"),
      fields.optionField(form, "mono_kev"),
    ),
    fields.destinationBoxes(form),
  );
}

/** A section is open if anything in it differs from its default, so that no setting is sent unseen. */
function advanced(form) {
  const { method, typed, typedParams, corrections, kept } = form.draft;
  const parameters = fields.parameterFields(form);
  const ownParameters =
    Object.values(typedParams[method] ?? {}).some(Boolean) || Object.values(form.rules()).some((rule) => rule.required);
  const section = ([title, names]) =>
    folded(
      title,
      names.some((name) => typed[name]),
      grid(names.map((name) => fields.optionField(form, name))),
    );
  return card(
    "More options",
    parameters.length > 0 && folded(`Parameters of ${method}`, ownParameters, grid(parameters)),
    folded("Corrections", JSON.stringify(corrections) !== '{"pixels":{}}', fields.correctionBoxes(form)),
    Object.entries(ADVANCED).map(section),
    folded("ROIs and material basis", Object.keys(kept).length > 0, grid(fields.keptFields(form))),
  );
}

function ending(form) {
  const { chosen, upload } = form.picker;
  const lack =
    !chosen && h("span", { class: "muted" }, upload ? "The scan is still on its way." : "Choose a scan first.");
  const start = h(
    "button",
    { class: "primary", disabled: !chosen || form.sending, "data-key": "start" },
    "Reconstruct",
  );
  const clear = button("Clear the form", () => form.clear(), { class: "quiet", disabled: Boolean(upload) });
  return [form.error && failure(form.error), h("div", { class: "actions", "data-key": "ending" }, lack, clear, start)];
}
