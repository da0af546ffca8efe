import { api } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { NONE, count, megabytes, moment, percent } from "../lib/format.js";
import { named } from "../lib/names.js";
import { live } from "../lib/poll.js";
import { badge, bar, card, heading, loading, muted, placeholder, table } from "../lib/widgets.js";

const COLUMNS = {
  Worker: ({ id, version, started }) => [
    h("span", { class: "id" }, id),
    h("small", {}, `${version} · since ${moment(started)}`),
  ],
  State: (worker) => badge(worker.state),
  "Last heard": ({ last_heard: heard }) => h("time", { datetime: heard }, moment(heard, "medium")),
  Task: ({ task }) => (task ? currentTask(task) : NONE),
  Device: ({ device, device_name: name, threads, backends }) => [
    name.toLowerCase() === device ? name : `${device} · ${name}`,
    h("small", {}, [count(threads, "thread"), ...backends].join(", ")),
  ],
  "#Memory": ({ memory_mb: host, device_memory_mb: gpu }) => [
    megabytes(host),
    gpu ? h("small", {}, `GPU ${megabytes(gpu)}`) : null,
  ],
};

export function poolPage({ signal }) {
  const body = h("div", { class: "stack" }, loading());
  live(body, signal, () => api("workers", { signal }), draw);
  return h("div", { class: "stack" }, heading("Pool"), body);
}

function draw({ items: workers, gone, queue }) {
  const totals = {
    "Workers busy": `${workers.filter((worker) => worker.task).length} of ${workers.length}`,
    Memory: megabytes(workers.reduce((sum, worker) => sum + worker.memory_mb, 0)),
    "Jobs waiting": queue.jobs,
    "Tasks waiting": queue.tasks,
  };
  const tile = ([name, value]) => h("div", { class: "card tile" }, h("span", {}, name), h("strong", {}, value));
  const nobody = placeholder("No worker is live, so jobs wait. Start one with ", h("code", {}, "polytomo worker"), ".");
  const all = [...workers, ...gone];
  return [
    h("div", { class: "tiles" }, Object.entries(totals).map(tile)),
    card(
      "Workers",
      !workers.length && nobody,
      all.length > 0 && table(all, COLUMNS, (worker) => worker.id),
      gone.length > 0 && muted("A worker that is gone fell silent without signing off. Its task goes to another."),
    ),
  ];
}

function currentTask({ job, name, progress, stage }) {
  const words = [job && [named("job", job), " · "], name, ` · ${percent(progress)} ${stage ?? ""}`];
  return h("div", { class: "progress" }, bar(progress, name), h("span", { class: "wrapped" }, words));
}
