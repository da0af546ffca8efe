import { api, jobPath } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { jobName } from "../lib/format.js";
import { ask } from "../lib/widgets.js";
import { hasEnded } from "./progress.js";

const ACTIONS = {
  Cancel: { route: "/cancel", method: "POST", question: "A retry keeps the tasks that have finished." },
  Retry: { route: "/retry", method: "POST" },
  Delete: { route: "", method: "DELETE", question: "Its result is deleted too. This cannot be undone." },
};

/** Buttons for what the job's state allows. `onDone` gets the name of what was done. */
export function jobActions(job, onDone) {
  const names = hasEnded(job) ? [job.state !== "succeeded" && "Retry", "Delete"].filter(Boolean) : ["Cancel"];
  return names.map((name) => {
    const about = { "data-key": name, "aria-label": `${name} ${jobName(job)}` };
    return h("button", { ...about, class: "quiet", onclick: () => act(job, name, onDone) }, name);
  });
}

async function act(job, name, onDone) {
  const { route, method, question } = ACTIONS[name];
  if (question && !(await ask(`${name} “${jobName(job)}”?`, question, `${name} job`))) return;
  try {
    await api(jobPath(job.id, route), { method });
    onDone(name);
  } catch (error) {
    await ask(`${name} did not work`, error.message);
  }
}
