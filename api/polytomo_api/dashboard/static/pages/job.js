// One job: its state, a preview while it runs, and then its result.

import { jobActions } from "../job/actions.js";
import { deliveriesCard, undelivered } from "../job/deliveries.js";
import { downloadsCard } from "../job/downloads.js";
import { binsCard, detailsCard, heldOutCard, stagesCard } from "../job/figures.js";
import { correctedNote, findingsCard } from "../job/findings.js";
import { optionsCard } from "../job/options.js";
import { hasEnded, jobProgress } from "../job/progress.js";
import { tasksCard } from "../job/tasks.js";
import { api, jobPath, unlessAbsent, withQuery } from "../lib/api.js";
import { h, update } from "../lib/dom.js";
import { jobName } from "../lib/format.js";
import { live, retrying } from "../lib/poll.js";
import { badge, failure, heading, loading, warning } from "../lib/widgets.js";
import { refusalCodes } from "../submit/options.js";
import { openStudy } from "../viewer/study.js";
import { viewer } from "../viewer/viewer.js";

export function jobPage({ id, signal }) {
  const top = h("div", { class: "stack" }, loading());
  const pictures = h("div", { class: "pictures" });
  const rois = h("div");
  const cards = h("div", { class: "cards" });
  let shown = { kind: null, study: null, visit: new AbortController() };
  let destinations;
  signal.addEventListener("abort", () => shown.visit.abort());

  async function showPictures(job, kind) {
    shown.visit.abort();
    const mine = (shown = { kind, study: null, visit: new AbortController() });
    pictures.replaceChildren(kind ? loading() : "");
    rois.replaceChildren();
    if (!kind) return;
    try {
      mine.study = await retrying(mine.visit.signal, () => openStudy(job, kind, mine.visit.signal));
      const parts = viewer(mine.study, mine.visit.signal);
      pictures.replaceChildren(...parts.pictures);
      rois.replaceChildren(...parts.rois);
      refresh();
    } catch (error) {
      if (!mine.visit.signal.aborted) pictures.replaceChildren(failure(error, () => showPictures(job, kind)));
    }
  }

  function clear() {
    showPictures(null, null);
    cards.replaceChildren();
  }

  async function load() {
    destinations ??= (await api("destinations", { signal })).items;
    const job = await api(jobPath(id), { signal }).catch(unlessAbsent);
    if (!job) throw new Error(`There is no job “${id}”. It may have been deleted.`);
    return job;
  }

  function draw(job) {
    const kind = job.state === "succeeded" ? "result" : job.preview ? "preview" : null;
    if (kind !== shown.kind) showPictures(job, kind);
    const study = kind === "result" ? shown.study : null;
    update(
      cards,
      study && resultCards(study),
      deliveriesCard(job, destinations, () => refresh()),
      optionsCard(job),
      study && stagesCard(study.result.attributes.metrics.seconds),
      tasksCard(job.tasks),
      detailsCard(job, study?.result),
    );
    return status(job, study, (verb) => (verb === "Delete" ? (location.hash = "#/jobs") : refresh()));
  }

  const refresh = live(top, signal, load, draw, clear);
  return h("div", { class: "stack" }, h("div", { class: "stack screen" }, top, pictures), rois, cards);
}

function status(job, study, onDone) {
  const again = h("a", { class: "button", href: withQuery("#/submit", { from: job.id }) }, "Submit again");
  const actions = h("div", { class: "actions" }, again, jobActions(job, onDone));
  return [
    heading(
      jobName(job),
      badge(job.state),
      hasEnded(job) && !job.error && jobProgress(job),
      study && correctedNote(study.result.attributes.metrics),
      actions,
    ),
    !hasEnded(job) && h("div", { class: "card" }, jobProgress(job)),
    job.error && refusal(job),
    undelivered(job)
      .filter(({ error }) => error)
      .map(({ name }) => warning(`The delivery to ${name} has not arrived. See Deliveries, below.`)),
  ];
}

/** Why the job failed. Where it was refused, the user may take the risk. */
function refusal({ id, error }) {
  const codes = refusalCodes(error);
  const query = new URLSearchParams([["from", id], ...codes.map((code) => ["accept", code])]);
  const accept =
    codes.length > 0 &&
    h("a", { class: "button", href: `#/submit?${query}` }, `Accept “${codes.join(", ")}” and resubmit`);
  return h("div", { class: accept && "beside", "data-key": "error" }, failure(new Error(error)), accept);
}

function resultCards(study) {
  const { attributes } = study.result;
  return [findingsCard(attributes.metrics), binsCard(attributes), heldOutCard(attributes), downloadsCard(study)];
}
