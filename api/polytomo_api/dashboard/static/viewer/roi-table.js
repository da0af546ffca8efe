// The ROIs and their figures, under the panes.

import { firstClick } from "../lib/action.js";
import { h, update } from "../lib/dom.js";
import { NONE, capitalised, inUnit } from "../lib/format.js";
import { numberInput } from "../lib/numbers.js";
import { button, failure, fileButton, muted, table } from "../lib/widgets.js";
import { MOST_NAME_LENGTH, saveFigures, saveRois, withRoisOf } from "./roi-file.js";
import { SHAPES, shapeOf } from "./roi-shapes.js";

const SIZE_LABELS = { radius_mm: ["Radius"], height_mm: ["Height"], size_mm: ["Size z", "Size y", "Size x"] };

export function roiCard(state, signal) {
  const element = h("section", { class: "card rois", "data-key": "ROIs" });
  let fileError = null;
  async function withFile(work) {
    fileError = await work().then(
      () => null,
      (error) => error,
    );
    state.set({});
  }
  const load = (file) => withFile(async () => state.set({ rois: await withRoisOf(file, state.rois) }));
  const save = () => withFile(async () => saveRois(state.rois));
  const saveTable = () => withFile(() => saveFigures(state.rois, state.studies[0], state.imageName));
  state.onChange(() => {
    const any = state.rois.length > 0;
    const files = h(
      "div",
      { class: "actions" },
      fileButton("Load ROIs", ".json", load),
      any && [button("Save ROIs", save), button("Save figures as CSV", saveTable)],
    );
    const hint = !any && h("span", { class: "muted" }, "Draw one with the ROI tool, or load a file.");
    update(
      element,
      h("div", { class: "heading" }, h("h2", {}, "ROIs"), hint, files),
      fileError && failure(fileError),
      any && [valuesTable(state), concentrationsTable(state)],
    );
  }, signal);
  return element;
}

/** A row for each ROI, job and channel on show. */
function valuesTable(state) {
  const { studies, measurements, image: own } = state;
  const rowsOf = (roi) =>
    studies.flatMap((study) => {
      const { image, channels = [null] } = state.shownIn(study) ?? {};
      return [...new Set(channels)].map((channel) => ({ roi, study, image, channel }));
    });
  const rows = state.rois.flatMap((roi) => rowsOf(roi).map((row, index) => ({ ...row, first: index === 0 })));
  const once = (cell) => (row) => row.first && cell(state, row.roi);
  const figure =
    (name) =>
    ({ study, roi, image, channel }) =>
      image ? measurements.inChannel(study, roi, image, channel)[name] : NONE;
  const voxels = ({ study, roi, image }) => (image ? voxelCount(state, measurements.of(study, roi, image)) : NONE);
  return table(rows, {
    ROI: once(nameEditor),
    "Shape (mm)": once(sizeEditor),
    Job: studies.length > 1 && (({ study }) => jobCell(state, study)),
    Image: ({ image, channel }) => image?.channelNames[channel] ?? "Not in this job",
    "#HU": rows.some(({ image }) => image?.water) && figure("hu"),
    [`#${inUnit("Mean ± SD", own.unit)}`]: figure("stored"),
    "#SNR": figure("snr"),
    "#Voxels": voxels,
    "#Actions": once(actions),
  });
}

function concentrationsTable(state) {
  const { measurements } = state;
  const studies = state.studies.filter(({ maps }) => maps);
  if (!studies.length) return null;
  const column = (material) => [
    `#${capitalised(material)} (mg/mL)`,
    ({ study, roi }) => {
      const found = measurements.of(study, roi);
      const { estimate, map } = measurements.concentration(study, roi, material);
      return found ? [h("b", {}, estimate), h("small", {}, `map ${map}`)] : "…";
    },
  ];
  // The table above tells of its own failures, which are the same ones while it shows the bins.
  const problem = ({ study, roi }) => state.imageName && problemOf(state, measurements.of(study, roi));
  const rows = state.rois.flatMap((roi) => studies.map((study) => ({ roi, study })));
  const columns = {
    ROI: (row) => [row.roi.name, problem(row) || null],
    Job: state.studies.length > 1 && (({ study }) => jobCell(state, study)),
    ...Object.fromEntries(studies.flatMap(({ maps }) => maps.channelNames).map(column)),
  };
  return h(
    "div",
    { class: "stack concentrations", "data-key": "concentrations" },
    table(rows, columns),
    muted(
      "Each concentration is the unbiased estimate ± its standard error, and may be negative. ",
      "Under it is the map's mean ± SD, which is no error bar.",
    ),
  );
}

const jobCell = (state, study) => h("span", { class: "name" }, state.nameOf(study));
const voxelCount = (state, found) => problemOf(state, found) ?? found?.voxels ?? "…";
const problemOf = (state, found) =>
  found?.error && failure(found.error, found.error.temporary && (() => state.retry()));

const replace = (state, roi, changes) =>
  state.set({ rois: state.rois.map((one) => (one === roi ? { ...roi, ...changes } : one)) });

function nameEditor(state, roi) {
  function onchange({ target }) {
    const name = target.value.trim();
    if (name && !state.rois.some((other) => other.name === name)) replace(state, roi, { name });
    else target.value = roi.name;
  }
  return h("input", { "aria-label": `Name of ${roi.name}`, maxlength: MOST_NAME_LENGTH, value: roi.name, onchange });
}

function sizeEditor(state, roi) {
  const { region } = roi;
  const input = (key) => (value, index, all) => {
    const label = SIZE_LABELS[key][index];
    const name = `${label} of ${roi.name}`;
    const resize = (mm) =>
      replace(state, roi, { region: { ...region, [key]: all.length > 1 ? all.with(index, mm) : mm } });
    const size = numberInput(name, value, resize, { exclusiveMinimum: 0 }, { "aria-label": name });
    return h("label", {}, label.replace("Size ", "").toLowerCase(), size);
  };
  const inputs = SHAPES[shapeOf(region)].keys.map((key) => [region[key]].flat().map(input(key)));
  return h(
    "div",
    { class: "sizes" },
    h("span", {}, capitalised(shapeOf(region)), region.axis && ` ∥ ${region.axis}`),
    inputs,
  );
}

function actions(state, roi) {
  const action = (text, onclick) => button(text, onclick, { class: "quiet", "aria-label": `${text} ${roi.name}` });
  function show({ target }) {
    state.centreOn(roi.region.center_mm);
    target.closest("main").querySelector(".panes").scrollIntoView({ block: "nearest" });
  }
  const remove = () => state.set({ rois: state.rois.filter((one) => one !== roi) });
  return h("div", { class: "actions" }, action("Show", show), action("Remove", firstClick(remove)));
}
