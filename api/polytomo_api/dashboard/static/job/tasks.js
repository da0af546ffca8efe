// A job's segments and seams along z, and who solves them.

import { h } from "../lib/dom.js";
import { NONE, count, duration, percent } from "../lib/format.js";
import { badge, card, table } from "../lib/widgets.js";

export function tasksCard(tasks) {
  const pieces = tasks.filter((task) => task.keep);
  const columns = {
    Task: (task) => task.name,
    State: (task) => [badge(task.state), task.state === "running" && ` ${percent(task.progress)} ${task.stage ?? ""}`],
    Slices: (task) => (task.keep ? `${task.keep[0]}–${task.keep[1] - 1}` : NONE),
    Worker: (task) => h("span", { class: "id" }, task.worker ?? NONE),
    "#Attempts": (task) => h("span", { class: task.attempts > 1 && "caution" }, task.attempts),
    "#Time": (task) => (task.seconds ? duration(task.seconds) : NONE),
  };
  return card(
    "Tasks",
    pieces.some((task) => task.keep[1] > pieces[0].keep[0] + 1) && strip(pieces),
    table(tasks, columns, (task) => task.name),
  );
}

/** The table says the same in words, so screen readers are spared the picture. */
function strip(pieces) {
  const slices = pieces.flatMap((task) => task.keep);
  const [first, end] = [Math.min(...slices), Math.max(...slices)];
  const block = (task) => {
    const [start, stop] = task.keep.map((slice) => (100 * (slice - first)) / (end - first));
    const about = {
      class: `piece ${task.state} ${task.name.startsWith("seam") ? "seam" : "segment"}`,
      style: { left: `${start}%`, width: `${stop - start}%` },
      title: `${task.name}: ${task.state}, ${task.worker ?? "no worker"}, ${count(task.attempts, "attempt")}`,
    };
    const done = task.state === "succeeded" ? 1 : task.progress;
    return h("div", about, h("i", { style: { width: percent(done) } }), h("span", {}, task.name));
  };
  const scale = h(
    "div",
    { class: "ends" },
    [`slice ${first}`, "z →", `slice ${end - 1}`].map((text) => h("span", {}, text)),
  );
  return h("div", { "aria-hidden": "true" }, h("div", { class: "strip" }, pieces.map(block)), scale);
}
