// Choosing another job to show side by side.

import { api, jobPath, unlessAbsent, withQuery } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { jobName, moment, shortId } from "../lib/format.js";
import { keepFresh, retrying } from "../lib/poll.js";
import { ask, failure, select } from "../lib/widgets.js";
import { openStudy } from "./study.js";

export class Comparison {
  #jobs = [];
  #chosenId = "";
  #chosen = null; // that job, once it is known
  #search = "";
  #more = false;
  #error = null;

  constructor(state, signal) {
    Object.assign(this, { state, signal });
    state.onRetry(() => this.#error && this.#list(), signal);
    this.#list();
    if (state.besideId) this.#choose(state.besideId);
    keepFresh(signal, () => Promise.all([this.#list(), this.#checkChosen()]));
  }

  /** The controls; none while there is no other job. */
  view() {
    if (this.#error) return failure(this.#error, () => this.state.retry());
    if (!this.#jobs.length && !this.#search && !this.#chosen) return null;
    const jobs = this.#chosen ? [this.#chosen, ...this.#jobs] : this.#jobs;
    const describe = (job) => `${jobName(job)} · ${job.method} · ${moment(job.created)} · ${shortId(job.id)}`;
    const choices = [["", "None"], ...new Map(jobs.map((job) => [job.id, describe(job)]))];
    const oninput = ({ target }) => {
      this.#search = target.value.trim();
      this.#list();
    };
    const finder = { type: "search", placeholder: "Find an older job", "aria-label": "Find an older job", oninput };
    return [
      select(choices, this.#chosenId, (id) => this.#choose(id), { "aria-label": "Side by side with" }),
      (this.#more || Boolean(this.#search)) && h("input", finder),
    ];
  }

  /** Lists the newest finished jobs that match the search, with those of the same scan first. */
  async #list() {
    const [{ signal }, [own], search] = [this, this.state.studies, this.#search];
    const page = (dataset) =>
      retrying(signal, () => api(withQuery("jobs", { state: "succeeded", dataset, search }), { signal }));
    const before = JSON.stringify([this.#jobs, this.#error]);
    try {
      const pages = await Promise.all([page(own.dataset), page()]);
      if (search !== this.#search) return;
      this.#jobs = pages.flatMap(({ items }) => items).filter((job) => job.id !== own.id);
      this.#more ||= pages.some(({ next }) => next);
      this.#error = null;
    } catch (error) {
      this.#error = error;
    }
    if (!signal.aborted && JSON.stringify([this.#jobs, this.#error]) !== before) this.state.set({});
  }

  async #checkChosen() {
    const { signal } = this;
    const id = this.#chosenId;
    if (id && !(await api(jobPath(id), { signal }).catch(unlessAbsent))) this.#drop(id, "It has been deleted.");
  }

  async #choose(id) {
    const { state, signal } = this;
    this.#chosenId = id;
    try {
      const job = id ? await retrying(signal, () => api(jobPath(id), { signal })) : null;
      const other = job && (await openStudy(job, "result", signal));
      if (this.#chosenId !== id) return;
      this.#chosen = job;
      state.showBeside(other);
    } catch (error) {
      this.#drop(id, error.status === 404 ? "It has been deleted." : error.message);
    }
  }

  #drop(id, cause) {
    if (this.signal.aborted || this.#chosenId !== id) return;
    this.#choose("");
    ask("The other job cannot be shown", cause);
  }
}
