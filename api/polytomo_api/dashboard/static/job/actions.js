// What can be done with a job in its present state.

import { actionButton } from "../lib/action.js";
import { api, jobPath } from "../lib/api.js";
import { jobName } from "../lib/format.js";
import { undelivered } from "./deliveries.js";
import { hasEnded } from "./progress.js";

const ACTIONS = {
  Cancel: { route: "/cancel", method: "POST", warning: "A retry keeps the tasks that have finished." },
  Retry: { route: "/retry", method: "POST" },
  Delete: { route: "", method: "DELETE", warning: "Its result is deleted too. This cannot be undone." },
};

/** Buttons for what the job's state allows. `onDone` gets the name of what was done. */
export function jobActions(job, onDone) {
  const verbs = hasEnded(job) ? [job.state !== "succeeded" && "Retry", "Delete"].filter(Boolean) : ["Cancel"];
  return verbs.map((verb) => {
    const { route, method, warning } = ACTIONS[verb];
    const run = () => api(jobPath(job.id, route), { method }).then(() => onDone(verb));
    return actionButton(
      verb,
      { kind: "job", id: job.id, name: jobName(job) },
      run,
      verb === "Delete" ? `${dropped(job)}${warning}` : warning,
    );
  });
}

const dropped = (job) =>
  undelivered(job)
    .map(({ name }) => `The delivery to ${name} has not arrived, and is dropped. `)
    .join("");
