// The ROIs and what the service measures in them: the same figures as `polytomo measure`.

import { api, jobPath } from "../lib/api.js";
import { h, update } from "../lib/dom.js";
import { NONE, fixed, number } from "../lib/format.js";
import { retrying } from "../lib/poll.js";
import { card, failure, table } from "../lib/widgets.js";

export function roiTable(state, signal) {
  const element = h("div");
  const answers = new Map();

  /** An answer that has not come yet is asked for, and drawn when it does. */
  function measured(study, { center_mm, radius_mm }) {
    const key = `${study.id} ${center_mm} ${radius_mm}`;
    if (!answers.has(key)) {
      answers.set(key, null);
      const ask = () => api(jobPath(study.id, "/measure"), { json: { rois: { roi: { center_mm, radius_mm } } }, signal });
      retrying(signal, ask)
        .then(({ rois }) => rois.roi, (error) => ({ error }))
        .then((answer) => answers.set(key, answer))
        .then(draw);
    }
    return answers.get(key);
  }

  function draw() {
    const rows = state.rois.flatMap((roi) => state.studies.map((study) => ({ roi, study, found: measured(study, roi) })));
    const copy = h("details", { class: "muted" }, h("summary", {}, "As a file for --rois"), h("pre", {}, asFile(state.rois)));
    copy.open = element.querySelector("details")?.open ?? false;
    update(element, rows.length > 0 && card("ROIs", table(rows, columns(state, rows)), copy));
  }

  state.onChange(draw, signal);
  return element;
}

const asFile = (rois) => JSON.stringify(Object.fromEntries(rois.map(({ name, ...ball }) => [name, ball])));

function columns(state, rows) {
  const [own] = state.studies;
  const channel = state.imageName === "" ? state.channel : 0;
  const figure = (read) => ({ study, found }) => {
    const index = study.result.attributes.bins?.indexOf(own.result.attributes.bins?.[channel]) ?? channel;
    return found?.mean && index >= 0 ? read(found, index) : NONE;
  };
  const first = (cell) => (row) => row.study === own && cell(row.roi);
  const materials = new Set(rows.flatMap(({ found }) => Object.keys(found?.materials ?? {})));
  const amount = (name) => ({ found }) => spread(found?.materials?.[name], (value) => fixed(value, 1));
  return {
    ROI: first((roi) => editor(state, roi, "name", { "aria-label": `Name of ${roi.name}`, maxlength: 200 })),
    "Radius (mm)": first((roi) => editor(state, roi, "radius_mm", { "aria-label": `Radius of ${roi.name}`, type: "number", step: "any" })),
    Job: state.studies.length > 1 && (({ study }) => study.name),
    "#Voxels": ({ found }) => (found?.error ? failure(found.error) : (found?.voxels ?? "…")),
    [`#${own.result.channelNames[channel]} (1/mm)`]: figure(({ mean, std }, at) => `${number(mean[at], 4)} ± ${number(std[at], 2)}`),
    "#HU": own.result.water && figure(({ hu }, at) => spread(hu && { mean: hu.mean[at], std: hu.std[at] }, fixed)),
    "#SNR": figure(({ snr }, at) => number(snr[at])),
    ...Object.fromEntries([...materials].map((name) => [`#${name} (mg/mL)`, amount(name)])),
    "#Actions": first((roi) => actions(state, roi)),
  };
}

const spread = (found, format) => (found ? `${format(found.mean)} ± ${format(found.std)}` : NONE);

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
  return h("div", { class: "actions" }, button("Show", () => state.moveTo(roi.center_mm)), button("Remove", remove));
}
