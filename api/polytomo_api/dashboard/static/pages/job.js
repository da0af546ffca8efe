// One job: its state, a preview while it runs, and then its result.

import { jobActions } from "../job/actions.js";
import { downloadsCard } from "../job/downloads.js";
import { binsCard, detailsCard, stagesCard } from "../job/figures.js";
import { hasEnded, jobProgress } from "../job/progress.js";
import { tasksCard } from "../job/tasks.js";
import { api, jobPath } from "../lib/api.js";
import { h, update } from "../lib/dom.js";
import { jobName } from "../lib/format.js";
import { live, retrying } from "../lib/poll.js";
import { badge, failure, heading, loading, warning } from "../lib/widgets.js";
import { openStudy } from "../viewer/study.js";
import { viewer } from "../viewer/viewer.js";

export function jobPage({ id, signal }) {
  const [top, pictures, cards] = [h("div", { class: "stack" }, loading()), h("div"), h("div", { class: "cards" })];
  let shown = { kind: null, study: null, visit: new AbortController() };
  signal.addEventListener("abort", () => shown.visit.abort());

  async function showPictures(job) {
    const kind = job.state === "succeeded" ? "result" : job.preview ? "preview" : null;
    if (kind === shown.kind) return;
    shown.visit.abort();
    const mine = (shown = { kind, study: null, visit: new AbortController() });
    pictures.replaceChildren(kind ? loading() : "");
    if (!kind) return;
    try {
      mine.study = await retrying(mine.visit.signal, () => openStudy(job, kind, mine.visit.signal));
      pictures.replaceChildren(viewer(mine.study, mine.visit.signal));
      refresh();
    } catch (error) {
      if (!mine.visit.signal.aborted) pictures.replaceChildren(failure(error));
    }
  }

  function draw(job) {
    showPictures(job);
    const study = shown.kind === "result" ? shown.study : null;
    update(cards, study && resultCards(study), tasksCard(job.tasks), detailsCard(job, study?.result));
    const onDone = (action) => (action === "Delete" ? (location.hash = "#/jobs") : refresh());
    const actions = h("div", { class: "actions" }, jobActions(job, onDone));
    return [
      heading(jobName(job), badge(job.state), hasEnded(job) && !job.error && jobProgress(job), actions),
      !hasEnded(job) && h("div", { class: "card" }, jobProgress(job)),
      job.error && failure(new Error(job.error)),
      study?.warnings.map(warning),
    ];
  }

  const refresh = live(top, signal, () => api(jobPath(id), { signal }), draw);
  return h("div", { class: "stack" }, top, pictures, cards);
}

function resultCards(study) {
  const { attributes } = study.result;
  return [binsCard(attributes), stagesCard(attributes.metrics.seconds), downloadsCard(study)];
}
