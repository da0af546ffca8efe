import { api } from "../lib/api.js";
import { h, update } from "../lib/dom.js";
import { jobLink } from "../lib/format.js";
import { retrying } from "../lib/poll.js";
import { card, failure, heading, loading, select } from "../lib/widgets.js";
import { scanPicker } from "../submit/scan-picker.js";
import { schemaForm } from "../submit/schema-form.js";

const DEFAULT_METHOD = "mars";
const CORRECTIONS = ["pixels", "rings", "axis", "hardening", "motion"];
const OPTIONS = {
  properties: {
    label: { type: "string", placeholder: "", description: "Your own name for the job" },
    materials: { type: "string", placeholder: "none", description: "Maps in mg/mL, such as water, bone, iodine" },
    mono_kev: {
      type: "string",
      label: "Monoenergetic (keV)",
      placeholder: "none",
      description: "Such as 50, 70. Needs materials",
    },
    view_step: { type: "integer", minimum: 1, default: 1, description: "2 uses half of the views" },
    segments: { type: "integer", minimum: 1, description: "Parts along z" },
    priority: { type: "integer", minimum: 0, maximum: 9, default: 5, description: "9 goes first" },
  },
};

export function submitPage({ signal }) {
  const [method, options, message] = [methodPicker(signal), schemaForm(OPTIONS), h("div")];
  const start = h("button", { class: "primary", disabled: true }, "Reconstruct");
  const boxes = CORRECTIONS.map((value) => h("input", { type: "checkbox", value, checked: value === "pixels" }));
  const keys = new Map();
  let scan;

  function onChosen(dataset, fileName) {
    scan = dataset;
    start.disabled = !dataset;
    form.elements.label.placeholder = fileName?.replace(/(\.zarr)?\.zip$/i, "").slice(0, 200) ?? "";
  }

  async function onsubmit(event) {
    event.preventDefault();
    const corrections = boxes.filter((box) => box.checked).map((box) => box.value);
    const label = form.elements.label.placeholder || undefined;
    const json = { dataset: scan.id, label, corrections, ...method.read(), ...options.read() };
    start.disabled = true;
    try {
      const job = await api("jobs", { json, signal, headers: { "Idempotency-Key": keyFor(json, keys) } });
      location.hash = jobLink(job.id);
    } catch (error) {
      update(message, failure(error));
      start.disabled = !scan;
    }
  }

  const corrections = h(
    "fieldset",
    {},
    h("legend", {}, "Corrections"),
    boxes.map((box) => h("label", {}, box, box.value)),
  );
  const form = h(
    "form",
    { class: "stack narrow", onsubmit },
    heading("Submit"),
    card("Scan", scanPicker(signal, onChosen)),
    card("Method", method.element),
    card("Job", h("div", { class: "fields" }, options.elements), corrections),
    message,
    h("div", { class: "actions" }, start),
  );
  return form;
}

function methodPicker(signal) {
  const [element, own] = [h("div", { class: "stack" }, loading()), h("div", { class: "stack" })];
  const picker = { element, read: () => ({}) };
  function show({ name, summary, params }) {
    const fields = schemaForm(params);
    const folded = h("details", {}, h("summary", {}, "Parameters"), h("div", { class: "fields" }, fields.elements));
    folded.addEventListener("invalid", () => (folded.open = true), true);
    own.replaceChildren(h("p", { class: "muted" }, summary), fields.elements.length ? folded : "");
    picker.read = () => ({ method: name, params: fields.read() });
  }
  retrying(signal, () => api("methods", { signal })).then(
    ({ items }) => {
      const choose = (name) => show(items.find((method) => method.name === name));
      const names = items.map(({ name }) => [name, name]);
      element.replaceChildren(select(names, DEFAULT_METHOD, choose, { name: "method", "aria-label": "Method" }), own);
      choose(element.querySelector("select").value);
    },
    (error) => update(element, failure(error)),
  );
  return picker;
}

/** Sending the same form again after a lost answer finds the same job. */
function keyFor(job, keys) {
  const text = JSON.stringify(job);
  if (!keys.has(text)) keys.set(text, crypto.getRandomValues(new Uint32Array(4)).join("-"));
  return keys.get(text);
}
