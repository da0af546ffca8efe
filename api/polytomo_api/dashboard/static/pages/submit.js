// The form for a new job. `#/submit?from=ID` fills it with the options of an earlier one, and each
// `&accept=CODE` adds a refusal to accept.

import { h, update } from "../lib/dom.js";
import { jobLink, percent } from "../lib/format.js";
import { isSignedIn } from "../lib/session.js";
import { button, card, failure, folded, heading, loading, muted } from "../lib/widgets.js";
import * as fields from "../submit/fields.js";
import { JobForm } from "../submit/form.js";
import { refusalCodes } from "../submit/options.js";

const ADVANCED = {
  "Derived images": ["derive"],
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
    await form.open(signal, taking, query.getAll("accept"));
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
    for (const section of element.querySelectorAll("details:has(.problem)")) section.open = true;
    element.querySelector("[aria-invalid=true]")?.focus({ preventScroll: true });
    element.querySelector(":has(> .problem), [data-key=refusal]")?.scrollIntoView({ block: "center" });
  }

  const element = h("form", { class: "stack narrow", novalidate: true, onsubmit });
  function draw() {
    const usable = form.offers && !taking;
    update(
      element,
      heading("Submit"),
      usable && [origin(form.draft), setAside(form)],
      card("Scan", form.picker.view()),
      form.offersError && h("div", { "data-key": "offers" }, failure(form.offersError, open)),
      usable ? [basics(form), advanced(form), ending(form)] : !form.offersError && loading(),
    );
  }
  form.addEventListener("change", draw, { signal });
  form.picker.show(signal);
  draw();
  open();
  return element;
}

function newForm(owner) {
  const form = new JobForm(owner);
  form.picker.addEventListener("change", showUploadProgress);
  return form;
}

/** The link to this page shows how far the user's upload is, since that goes on behind other pages. */
export function showUploadProgress() {
  const link = document.querySelector('nav a[href="#/submit"]');
  const upload = [...forms].find(([owner]) => isSignedIn(owner))?.[1].picker.upload;
  if (upload) link.dataset.progress = percent(upload.fraction);
  else delete link.dataset.progress;
}

function origin({ origin, bound }) {
  const left = bound?.left?.length > 0 && new Intl.ListFormat("en-GB").format(bound.left);
  const but = left ? `, without its ${left}: what belongs to one scan is not carried over to another` : "";
  return origin && h("p", { class: "notice running" }, `The form holds the options of ${origin}${but}.`);
}

function setAside(form) {
  const words = "What you had typed is set aside, and comes back when this job is submitted.";
  const back = button("Bring it back now", () => form.bringBack());
  return form.aside.length > 0 && h("p", { class: "notice running", "data-key": "aside" }, words, back);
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
    folded(
      "Corrections",
      Boolean(Object.keys(corrections).length || typed.accept),
      muted("One that is automatic is applied if the scan shows its fault."),
      grid(fields.correctionFields(form), fields.optionField(form, "accept")),
    ),
    Object.entries(ADVANCED).map(section),
    folded("ROIs and material basis", Object.keys(kept).length > 0, grid(fields.keptFields(form))),
  );
}

function refusal(form) {
  const codes = refusalCodes(form.error.message).join(", ");
  const accept = codes && button(`Accept “${codes}”`, () => form.accept(refusalCodes(form.error.message)));
  return h("div", { class: accept ? "beside" : null, "data-key": "refusal" }, failure(form.error), accept || null);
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
  const { accept } = form.draft.typed;
  const risk = accept?.trim() && h("span", { class: "caution" }, `Accepting ${accept}: the values may be wrong.`);
  const clear = button("Clear the form", () => form.clear(), { class: "quiet", disabled: Boolean(upload) });
  return [
    form.error && !form.blamed && refusal(form),
    h("div", { class: "actions", "data-key": "ending" }, lack || risk || null, clear, start),
  ];
}
