// The list of jobs. Filters and the page are in the address, so Back and bookmarks work.

import { jobActions } from "../job/actions.js";
import { deliveryNote, undelivered } from "../job/deliveries.js";
import { jobProgress } from "../job/progress.js";
import { api, withQuery } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { datasetName, jobLink, jobName, moment, shortId } from "../lib/format.js";
import { named } from "../lib/names.js";
import { live } from "../lib/poll.js";
import { badge, heading, loading, pager, placeholder, select, table } from "../lib/widgets.js";

const PAGE_SIZE = 20;
const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];

export function jobsPage({ query, me, signal }) {
  const list = h("div", {}, loading());
  const { search = query.get("label"), state, dataset, cursor } = Object.fromEntries(query);
  const asked = { search, state: STATES.includes(state) && state, dataset };
  const load = () => api(withQuery("jobs", { ...asked, cursor, limit: PAGE_SIZE }), { signal });
  const refresh = live(list, signal, load, ({ items, next }) => [
    items.length ? table(items, columns(me, asked, refresh), (job) => job.id) : nothing(query),
    pager(cursor, next, (cursor) => linkTo(asked, { cursor })),
  ]);
  return h("div", { class: "stack" }, heading("Jobs", filters(asked)), h("div", { class: "card" }, list));
}

const linkTo = (asked, changes) => withQuery("#/jobs", { ...asked, ...changes });

function filters(asked) {
  const words = { placeholder: "Part of a label or id", "aria-label": "Label or id" };
  const search = h("input", { type: "search", ...words, maxlength: 200, value: asked.search });
  const states = [["", "Any state"], ...STATES.map((state) => [state, state])];
  const apply = () => (location.hash = linkTo(asked, { search: search.value.trim(), state: state.value }));
  const state = select(states, asked.state, apply, { "aria-label": "State" });
  function onsubmit(event) {
    event.preventDefault();
    apply();
  }
  return h(
    "form",
    { class: "actions", role: "search", onsubmit },
    asked.dataset && [
      h("span", {}, "Of the scan ", named("dataset", asked.dataset)),
      h("a", { class: "button", href: linkTo(asked, { dataset: "" }) }, "All scans"),
    ],
    state,
    search,
    h("button", {}, "Filter"),
    h("a", { class: "button primary", href: "#/submit" }, "New job"),
  );
}

const columns = (me, asked, refresh) => ({
  Job: (job) => [
    h("a", { class: "name", href: jobLink(job.id) }, jobName(job)),
    h("small", {}, h("span", { class: "id" }, shortId(job.id)), ` · ${job.method}`),
  ],
  State: (job) => [badge(job.state), undelivered(job).map(deliveryNote)],
  Progress: jobProgress,
  Scan: ({ dataset, dataset_name: name }) =>
    h("a", { class: "wrapped", href: linkTo(asked, { dataset }) }, datasetName(dataset, name)),
  Owner: me.tokens && me.admin && ((job) => job.owner),
  Submitted: (job) => h("time", { datetime: job.created }, moment(job.created)),
  "#Actions": (job) => h("div", { class: "actions" }, jobActions(job, refresh)),
});

function nothing(query) {
  return query.size
    ? placeholder("No job matches. ", h("a", { href: "#/jobs" }, "Show all jobs"))
    : placeholder("No jobs yet. ", h("a", { href: "#/submit" }, "Submit a scan"));
}
