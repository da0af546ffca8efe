// Puts panes, controls and ROIs together.

import { h, update } from "../lib/dom.js";
import { Comparison } from "./comparison.js";
import { controls } from "./controls.js";
import { notices } from "./notices.js";
import { Pane } from "./pane.js";
import { roiCard } from "./roi-table.js";
import { suggestScales } from "./scales.js";
import { ViewState } from "./state.js";

export function viewer(study, signal) {
  const state = new ViewState(study, signal);
  const comparison = study.finished && new Comparison(state, signal);
  const above = h("div", { class: "stack" });
  const panel = h("aside", { class: "controls", "aria-label": "Viewer controls" });
  state.onChange(() => {
    update(above, notices(state));
    update(panel, controls(state, comparison));
  }, signal);
  suggestScales(state, signal);
  if (study.finished) rememberRois(state, signal);
  const element = h(
    "div",
    { class: "stack" },
    above,
    h("div", { class: study.finished ? "viewer" : "viewer preview" }, panes(state, signal), panel),
    study.finished && roiCard(state, signal),
  );
  state.set({});
  return element;
}

/** A job's ROIs last until the tab closes. */
function rememberRois(state, signal) {
  const key = `polytomo_rois ${state.studies[0].id}`;
  let stored = (state.rois = JSON.parse(sessionStorage.getItem(key)) ?? []);
  state.onChange(
    () => state.rois === stored || sessionStorage.setItem(key, JSON.stringify((stored = state.rois))),
    signal,
  );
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
