import { h } from "../lib/dom.js";
import { capitalised, duration, percent } from "../lib/format.js";
import { bar } from "../lib/widgets.js";

export const hasEnded = (job) => !["queued", "running"].includes(job.state);

/** One line on how far a job is, or on how it ended. */
export function jobProgress(job) {
  if (hasEnded(job) || job.state === "queued") return h("span", { class: "muted clipped" }, summary(job));
  const eta = job.eta_seconds !== null && `${duration(Math.ceil(job.eta_seconds), true)} left`;
  const words = [percent(job.progress), job.stage, eta].filter(Boolean).join(" · ");
  const waiting = job.waiting && h("small", { class: "wrapped" }, `Tasks are waiting. ${capitalised(job.waiting)}`);
  return h("div", { class: "progress" }, bar(job.progress, "Progress"), h("span", {}, words), waiting);
}

function summary(job) {
  if (job.state === "succeeded") return `Took ${duration(job.run_seconds)}`;
  if (job.state === "cancelled") return `Stopped at ${percent(job.progress)}`;
  return capitalised(job.error ?? job.waiting ?? "waiting for its turn");
}
