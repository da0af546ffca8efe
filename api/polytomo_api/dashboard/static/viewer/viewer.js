// Puts panes, controls and ROIs together.

import { h, update } from "../lib/dom.js";
import { Comparison } from "./comparison.js";
import { controls } from "./controls.js";
import { notices } from "./notices.js";
import { Pane } from "./pane.js";
import { roiCard } from "./roi-table.js";
import { suggestScales } from "./scales.js";
import { ARRANGED, ViewState } from "./state.js";

/** The elements of the `pictures`, and those of the `rois`, which go below the first screen. */
export function viewer(study, signal) {
  const state = new ViewState(study, signal);
  if (study.finished) {
    const arranged = () => Object.fromEntries(ARRANGED.map((name) => [name, state[name]]));
    Object.assign(state, remember(`polytomo_view ${study.id}`, arranged, state, signal));
    state.rois = remember(`polytomo_rois ${study.id}`, () => state.rois, state, signal) ?? state.rois;
  }
  const comparison = study.finished && new Comparison(state, signal);
  const above = h("div", { class: "stack notices" });
  const panel = h("aside", { class: "controls", "aria-label": "Viewer controls" });
  state.onChange(() => {
    update(above, notices(state));
    update(panel, controls(state, comparison));
  }, signal);
  suggestScales(state, signal);
  const frame = h("div", { class: study.finished ? "viewer" : "viewer preview" }, panes(state, signal), panel);
  const rois = study.finished ? [roiCard(state, signal)] : [];
  state.set({});
  return { pictures: [above, frame], rois };
}

/** Keeps what `read` gives until the tab closes, and returns what was kept before. */
function remember(key, read, state, signal) {
  state.onChange(() => sessionStorage.setItem(key, JSON.stringify(read())), signal);
  return JSON.parse(sessionStorage.getItem(key));
}

/** Makes new panes whenever the jobs or the planes on show change. */
function panes(state, signal) {
  const element = h("div", { class: "panes" });
  let shown = { key: null, visit: new AbortController() };
  state.onChange(() => {
    const { studies, axis } = state;
    const others = state.allAxes && studies.length === 1 ? [0, 1, 2].filter((other) => other !== axis) : [];
    const key = `${studies.map(({ id }) => id)} ${axis} ${others}`;
    if (key === shown.key) return;
    shown.visit.abort();
    state.probe = null;
    shown = { key, visit: new AbortController() };
    const until = AbortSignal.any([signal, shown.visit.signal]);
    const made = [
      ...studies.map((study) => new Pane(state, study, axis, true, until)),
      ...others.map((other) => new Pane(state, studies[0], other, false, until)),
    ];
    element.dataset.count = made.length;
    element.replaceChildren(...made.map((pane) => pane.element));
  }, signal);
  return element;
}
