// The list of jobs. Filters and the page are in the address, so Back and bookmarks work.

import { jobActions } from "../job/actions.js";
import { jobProgress } from "../job/progress.js";
import { api } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { jobLink, jobName, moment, shortId } from "../lib/format.js";
import { live } from "../lib/poll.js";
import { badge, heading, loading, placeholder, select, table } from "../lib/widgets.js";

const PAGE_SIZE = 20;
const FILTERS = ["state", "label", "dataset"];
const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];

export function jobsPage({ query, me, signal }) {
  const list = h("div", {}, loading());
  const asked = new URLSearchParams([...query].filter(([name]) => [...FILTERS, "cursor"].includes(name)));
  const load = () => api(`jobs?limit=${PAGE_SIZE}&${asked}`, { signal });
  const refresh = live(list, signal, load, ({ items, next }) => [
    items.length ? table(items, columns(me, query, refresh), (job) => job.id) : nothing(query),
    pager(query, next),
  ]);
  return h("div", { class: "stack" }, heading("Jobs", filters(query)), h("div", { class: "card" }, list));
}

/** The address of the list's first page, with some of its filters changed. */
function linkTo(query, changes) {
  const entries = Object.entries({ ...Object.fromEntries(query), cursor: "", ...changes });
  return `#/jobs?${new URLSearchParams(entries.filter(([, value]) => value))}`;
}

function filters(query) {
  const label = h("input", {
    type: "search",
    placeholder: "Exact label",
    "aria-label": "Label",
    value: query.get("label"),
  });
  const states = [["", "Any state"], ...STATES.map((state) => [state, state])];
  const state = select(states, query.get("state"), null, { "aria-label": "State" });
  function onsubmit(event) {
    event.preventDefault();
    location.hash = linkTo(query, { label: label.value, state: state.value });
  }
  const scan = query.get("dataset");
  return h(
    "form",
    { class: "actions", role: "search", onsubmit },
    scan && h("a", { class: "button", href: linkTo(query, { dataset: "" }) }, `Scan ${shortId(scan)} ×`),
    state,
    label,
    h("button", {}, "Filter"),
    h("a", { class: "button primary", href: "#/submit" }, "New job"),
  );
}

const columns = (me, query, refresh) => ({
  Job: (job) => h("a", { class: "name", href: jobLink(job.id) }, jobName(job)),
  State: (job) => badge(job.state),
  Progress: jobProgress,
  Method: (job) => job.method,
  Scan: (job) => h("a", { class: "id", href: linkTo(query, { dataset: job.dataset }) }, shortId(job.dataset)),
  Owner: me.tokens && me.admin && ((job) => job.owner),
  Submitted: (job) => h("time", { datetime: job.created }, moment(job.created)),
  "#Actions": (job) => h("div", { class: "actions" }, jobActions(job, refresh)),
});

function nothing(query) {
  return query.size
    ? placeholder("No job matches. ", h("a", { href: "#/jobs" }, "Show all jobs"))
    : placeholder("No jobs yet. ", h("a", { href: "#/submit" }, "Submit a scan"));
}

function pager(query, next) {
  const newest = query.has("cursor") && h("a", { class: "button", href: linkTo(query, {}) }, "Newest");
  const older = next && h("a", { class: "button", href: linkTo(query, { cursor: next }) }, "Older");
  return (newest || older) && h("div", { class: "actions pager" }, newest, older);
}
