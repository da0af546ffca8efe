// The ROIs and their figures, under the panes.

import { h, update } from "../lib/dom.js";
import { card, failure, table } from "../lib/widgets.js";

export function roiTable(state, signal) {
  const element = h("div");
  state.onChange(() => {
    const rows = state.rois.flatMap((roi) => state.studies.map((study) => ({ roi, study })));
    const file = JSON.stringify(Object.fromEntries(state.rois.map(({ name, ...ball }) => [name, ball])));
    const open = element.querySelector("details")?.open;
    const copy = h("details", { class: "muted", open }, h("summary", {}, "As a file for --rois"), h("pre", {}, file));
    update(element, rows.length > 0 && card("ROIs", table(rows, columns(state)), copy));
  }, signal);
  return element;
}

function columns(state) {
  const { studies, measurements } = state;
  const [own] = studies;
  const once =
    (cell) =>
    ({ study, roi }) =>
      study === own && cell(roi);
  const figure =
    (name) =>
    ({ study, roi }) =>
      measurements.inBin(study, roi)[name];
  const amount = (name) => [`#${name} (mg/mL)`, ({ study, roi }) => measurements.amount(study, roi, name)];
  const materials = studies.flatMap((study) => study.image("materials")?.channelNames ?? []);
  function voxels({ study, roi }) {
    const found = measurements.of(study, roi);
    return found?.error ? failure(found.error) : (found?.voxels ?? "…");
  }
  return {
    ROI: once((roi) => editor(state, roi, "name", { "aria-label": `Name of ${roi.name}`, maxlength: 200 })),
    "Radius (mm)": once((roi) =>
      editor(state, roi, "radius_mm", { "aria-label": `Radius of ${roi.name}`, type: "number", step: "any" }),
    ),
    Job: studies.length > 1 && (({ study }) => study.name),
    "#Voxels": voxels,
    [`#${own.result.channelNames[measurements.channel]} (1/mm)`]: figure("stored"),
    "#HU": own.result.water && figure("hu"),
    "#SNR": figure("snr"),
    ...Object.fromEntries(materials.map(amount)),
    "#Actions": once((roi) => actions(state, roi)),
  };
}

function editor(state, roi, key, attributes) {
  function onchange({ target }) {
    const value = key === "name" ? target.value.trim() : target.valueAsNumber;
    const usable = key === "name" ? value && !state.rois.some(({ name }) => name === value) : value > 0;
    if (usable) state.set({ rois: state.rois.map((one) => (one === roi ? { ...roi, [key]: value } : one)) });
    else target.value = roi[key];
  }
  return h("input", { ...attributes, value: roi[key], onchange });
}

function actions(state, roi) {
  const button = (text, onclick) => h("button", { class: "quiet", "aria-label": `${text} ${roi.name}`, onclick }, text);
  const remove = () => state.set({ rois: state.rois.filter((one) => one !== roi) });
  return h(
    "div",
    { class: "actions" },
    button("Show", () => state.moveTo(roi.center_mm)),
    button("Remove", remove),
  );
}
