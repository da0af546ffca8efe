// Choosing another job to show side by side.

import { api, withQuery } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { jobName, moment, shortId } from "../lib/format.js";
import { retrying } from "../lib/poll.js";
import { ask, failure, select } from "../lib/widgets.js";
import { openStudy } from "./study.js";

export class Comparison {
  #jobs = [];
  #chosen = null;
  #search = "";
  #more = false;
  #error = null;

  constructor(state, signal) {
    Object.assign(this, { state, signal });
    state.onRetry(() => this.#error && this.#list(), signal);
    this.#list();
  }

  /** The controls; none while there is no other job. */
  view() {
    if (this.#error) return failure(this.#error, () => this.state.retry());
    if (!this.#jobs.length && !this.#search) return null;
    const jobs = this.#chosen ? [this.#chosen, ...this.#jobs] : this.#jobs;
    const describe = (job) => `${jobName(job)} · ${job.method} · ${moment(job.created)} · ${shortId(job.id)}`;
    const choices = [["", "None"], ...new Map(jobs.map((job) => [job.id, describe(job)]))];
    const choose = (id) => this.#choose(jobs.find((job) => job.id === id));
    const oninput = ({ target }) => {
      this.#search = target.value.trim();
      this.#list();
    };
    const finder = { type: "search", placeholder: "Find an older job", "aria-label": "Find an older job", oninput };
    return [
      select(choices, this.#chosen?.id, choose, { "aria-label": "Side by side with" }),
      (this.#more || Boolean(this.#search)) && h("input", finder),
    ];
  }

  /** Lists the newest finished jobs that match the search, with those of the same scan first. */
  async #list() {
    const [{ signal }, [own], search] = [this, this.state.studies, this.#search];
    const page = (dataset) =>
      retrying(signal, () => api(withQuery("jobs", { state: "succeeded", dataset, search }), { signal }));
    try {
      const pages = await Promise.all([page(own.dataset), page()]);
      if (search !== this.#search) return;
      this.#jobs = pages.flatMap(({ items }) => items).filter((job) => job.id !== own.id);
      this.#more ||= pages.some(({ next }) => next);
      this.#error = null;
    } catch (error) {
      this.#error = error;
    }
    if (!signal.aborted) this.state.set({});
  }

  async #choose(job) {
    const { state, signal } = this;
    this.#chosen = job;
    try {
      const other = job && (await openStudy(job, "result", signal));
      if (this.#chosen === job) state.showBeside(other);
    } catch (error) {
      if (signal.aborted || this.#chosen !== job) return;
      this.#chosen = null;
      state.showBeside(null);
      await ask("That job cannot be shown", error.message);
    }
  }
}
