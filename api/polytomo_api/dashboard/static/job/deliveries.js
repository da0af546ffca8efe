// Where a job's result is sent, and how far each delivery is.

import { actionButton } from "../lib/action.js";
import { api, jobPath } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { NONE, duration } from "../lib/format.js";
import { badge, card, table } from "../lib/widgets.js";
import { hasEnded } from "./progress.js";

const NOTES = { waiting: "When the job has ended", skipped: "The job has no result to send" };

/** A row for each of the job's deliveries, and once it has ended for each other of the service's `destinations`. */
export function deliveriesCard(job, destinations, onSent) {
  const takes = ({ kind }) => hasEnded(job) && (kind === "webhook" || job.state === "succeeded");
  const open = destinations.filter(takes).map(({ name }) => name);
  const unsent = open.filter((name) => !job.deliveries.some((one) => one.name === name)).map((name) => ({ name }));
  const rows = [...job.deliveries, ...unsent];
  function sendButton({ name, state, error }) {
    const verb = !state ? "Send" : state === "queued" ? error && "Send now" : state !== "running" && "Send again";
    const path = jobPath(job.id, `/deliveries/${encodeURIComponent(name)}`);
    const send = () => api(path, { method: "POST" }).then(onSent);
    const subject = { kind: "delivery", id: path, name: `to ${name}` };
    return verb && open.includes(name) ? actionButton(verb, subject, send) : null;
  }
  const columns = {
    Destination: ({ name }) => name,
    State: ({ state }) => (state ? badge(state) : h("span", { class: "muted" }, "not sent")),
    "#Attempts": ({ attempts }) => attempts ?? NONE,
    Note: note,
    "#Actions": sendButton,
  };
  return (
    rows.length > 0 &&
    card(
      "Deliveries",
      table(rows, columns, ({ name }) => name),
    )
  );
}

function note({ state, error, next_attempt: next }) {
  const seconds = next && Math.ceil((new Date(next) - Date.now()) / 1000);
  const again = state === "queued" && seconds > 0 && h("small", {}, ` Next attempt in ${duration(seconds, true)}.`);
  return h("span", { class: "wrapped" }, error ?? NOTES[state], again);
}

/** The deliveries of a job that has ended which have not arrived: those that failed, and those that are under way. */
export const undelivered = (job) =>
  job.deliveries.filter(({ state }) => ["queued", "running", "failed"].includes(state));

/** A few words on one of them, for the list of jobs. */
export function deliveryNote({ name, state, error }) {
  const words = state === "failed" ? "failed" : error ? "has not arrived" : "is under way";
  return h("small", { class: error ? "wrapped caution" : "wrapped", title: error }, `Delivery to ${name} ${words}`);
}
