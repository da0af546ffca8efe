// The calibrations that the service holds, and one of them in full at `#/calibrations/ID`.

import { Adding } from "../calibration/adding.js";
import { holdsFor, summaryCards } from "../calibration/summary.js";
import { actionButton } from "../lib/action.js";
import { api, pathOf, withQuery } from "../lib/api.js";
import { h, update } from "../lib/dom.js";
import { downloadLink } from "../lib/download.js";
import { calibrationLink, calibrationName, capitalised, count, moment, percent, shortId } from "../lib/format.js";
import { live } from "../lib/poll.js";
import { badge, bar, failure, heading, loading, pager, placeholder, table, warning } from "../lib/widgets.js";

const PAGE_SIZE = 10;
const LIST = "#/calibrations";
const addings = new Map(); // by user

export function calibrationsPage({ id, query, me, signal }) {
  if (id) return onePage(id, signal);
  if (!addings.has(me.name)) addings.set(me.name, new Adding(me.name));
  const [adding, cursor] = [addings.get(me.name), query.get("cursor")];
  const [list, forms] = [h("div", { class: "card" }, loading()), h("div", { class: "stack" })];
  const load = () => api(withQuery("calibrations", { cursor, limit: PAGE_SIZE }), { signal });
  const refresh = live(list, signal, load, ({ items, next }) => [
    items.length
      ? table(
          items,
          columns(me, () => refresh()),
          (one) => one.id,
        )
      : placeholder("No calibrations yet."),
    pager(cursor, next, (cursor) => withQuery(LIST, { cursor })),
  ]);
  adding.addEventListener("change", () => update(forms, adding.view()), { signal });
  adding.addEventListener("added", ({ detail }) => (location.hash = calibrationLink(detail.id)), { signal });
  adding.picker.show(signal);
  adding.picker.find(adding.picker.scanId);
  return h("div", { class: "stack narrow" }, heading("Calibrations"), list, forms);
}

const columns = (me, onDeleted) => ({
  Calibration: (one) => [
    h("a", { class: "name", href: calibrationLink(one.id) }, calibrationName(one)),
    h("small", { class: "id" }, shortId(one.id)),
  ],
  State: ({ state, summary }) => [
    badge(state),
    summary?.warnings.length > 0 && h("small", { class: "caution" }, count(summary.warnings.length, "warning")),
  ],
  "Holds for": (one) =>
    one.state === "fitting" ? fitProgress(one) : h("span", { class: "wrapped" }, one.error ?? holdsFor(one.summary)),
  Owner: me.tokens && me.admin && ((one) => one.owner),
  Added: (one) => moment(one.created),
  "#Actions": (one) => deleteButton(one, onDeleted),
});

function onePage(id, signal) {
  const body = h("div", { class: "stack narrow" }, loading());
  const draw = (one) => {
    const download = one.state === "ready" && downloadLink(pathOf("calibrations", id, "/file"), "Download");
    const actions = h(
      "div",
      { class: "actions" },
      download,
      deleteButton(one, () => (location.hash = LIST)),
    );
    return [
      heading(calibrationName(one), badge(one.state), actions),
      one.state === "fitting" && h("div", { class: "card" }, fitProgress(one)),
      one.error && h("div", { "data-key": "error" }, failure(new Error(one.error))),
      one.state === "ready" && [one.summary.warnings.map(warning), summaryCards(one)],
    ];
  };
  live(body, signal, () => api(pathOf("calibrations", id), { signal }), draw);
  return body;
}

function fitProgress({ progress, waiting }) {
  const words = waiting ? capitalised(waiting) : percent(progress ?? 0);
  return h("div", { class: "progress" }, bar(progress, "Fit"), h("span", {}, words));
}

function deleteButton(one, onDeleted) {
  const remove = () => api(pathOf("calibrations", one.id), { method: "DELETE" }).then(onDeleted);
  const subject = { kind: "calibration", id: one.id, name: calibrationName(one) };
  return actionButton("Delete", subject, remove, "Finished results keep what they need of it. This cannot be undone.");
}
