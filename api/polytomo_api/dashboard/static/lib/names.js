// The service speaks of jobs, scans and calibrations by their ids. People know them by their names.

import { api, pathOf, withQuery } from "./api.js";
import { h, update } from "./dom.js";
import { calibrationLink, calibrationName, datasetName, jobLink, jobName } from "./format.js";
import { currentToken } from "./session.js";

const KINDS = {
  job: { name: jobName, link: jobLink },
  calibration: { name: calibrationName, link: calibrationLink },
  dataset: { name: ({ id, name }) => datasetName(id, name), link: (id) => withQuery("#/jobs", { dataset: id }) },
};
const MENTION = /\b(job|calibration|dataset) ([0-9a-f]{24})\b/i;

const known = { token: null, names: new Map() }; // A name is null until it has come, and where there is none.

/** The name of a job, a calibration or a dataset, as a link. The id stands in for what is deleted. */
export function named(kind, id) {
  if (known.token !== currentToken()) Object.assign(known, { token: currentToken(), names: new Map() });
  const { names } = known;
  const path = pathOf(`${kind}s`, id);
  const content = () => (names.get(path) ? h("a", { href: KINDS[kind].link(id) }, names.get(path)) : id);
  if (!names.has(path)) {
    names.set(path, null);
    api(path).then(
      (found) => {
        names.set(path, KINDS[kind].name(found));
        for (const place of document.querySelectorAll(`[data-key="${path}"]`)) update(place, content());
      },
      (error) => error.temporary && names.delete(path),
    );
  }
  return h("span", { "data-key": path }, content());
}

/** A message of the service, with a linked name for each id in it. */
export function withNames(message) {
  const found = message.match(MENTION);
  if (!found) return [message];
  const [whole, kind, id] = found;
  const word = { dataset: "scan", Dataset: "Scan" }[kind] ?? kind;
  const before = `${message.slice(0, found.index)}${word} `;
  return [before, named(kind.toLowerCase(), id), ...withNames(message.slice(found.index + whole.length))];
}
