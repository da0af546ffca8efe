// Puts panes, controls and ROIs together.

import { api } from "../lib/api.js";
import { h, update } from "../lib/dom.js";
import { retrying } from "../lib/poll.js";
import { ask } from "../lib/widgets.js";
import { controls } from "./controls.js";
import { Pane } from "./pane.js";
import { roiTable } from "./roi-table.js";
import { ViewState } from "./state.js";
import { openStudy } from "./study.js";
import { suggestScales } from "./scales.js";

export function viewer(study, signal) {
  const state = new ViewState(study, signal);
  const panel = h("aside", { class: "controls", "aria-label": "Viewer controls" });
  const comparing = { jobs: [], choose: (job) => compareWith(state, job, signal) };
  state.onChange(() => update(panel, controls(state, comparing)), signal);
  suggestScales(state, signal);
  const element = h(
    "div",
    { class: "stack" },
    h("div", { class: study.finished ? "viewer" : "viewer preview" }, panes(state, signal), panel),
    roiTable(state, signal),
  );
  state.set({});
  if (study.finished) {
    otherJobs(study, signal).then((jobs) => {
      comparing.jobs = jobs;
      state.set({});
    });
  }
  return element;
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

/** The newest finished jobs, with those of the same scan first. The viewer does without them if they cannot be listed. */
async function otherJobs(study, signal) {
  const list = (filter) =>
    retrying(signal, () => api(`jobs?state=succeeded&${new URLSearchParams(filter)}`, { signal }));
  const pages = await Promise.all([list({ dataset: study.dataset }), list({})]).catch(() => []);
  const jobs = new Map(pages.flatMap(({ items }) => items).map((job) => [job.id, job]));
  jobs.delete(study.id);
  return [...jobs.values()];
}

async function compareWith(state, job, signal) {
  const unit = state.unit;
  state.wanted = job;
  try {
    const others = job ? [await openStudy(job, "result", signal)] : [];
    if (state.wanted !== job) return;
    state.studies = [state.studies[0], ...others];
    state.set({ window: state.unit === unit ? state.window : null });
  } catch (error) {
    if (signal.aborted) return;
    state.set({});
    await ask("That job cannot be shown", error.message);
  }
}
