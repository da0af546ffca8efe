// What a job found in its scan: the faults that it corrected, and what it warns of.

import { h } from "../lib/dom.js";
import { NONE } from "../lib/format.js";
import { badge, card, table } from "../lib/widgets.js";

/** A warning that is no finding, as in a result of an earlier release, has no code. */
function findingsOf({ findings = [], warnings = [] }) {
  const untyped = warnings.filter((message) => !findings.some((finding) => finding.message === message));
  return [...findings, ...untyped.map((message) => ({ outcome: "warning", message }))];
}

export function findingsCard(metrics) {
  const findings = findingsOf(metrics);
  const columns = {
    Outcome: ({ outcome }) => badge(outcome),
    Code: ({ code }) => (code ? h("code", {}, code) : NONE),
    Finding: ({ message }) => h("span", { class: "wrapped" }, message),
  };
  return findings.length > 0 && card("Findings", table(findings, columns));
}

/** A few words for the job's heading, if it corrected anything. */
export function correctedNote(metrics) {
  const codes = findingsOf(metrics).flatMap(({ code, outcome }) => (outcome === "corrected" ? code : []));
  return codes.length > 0 && h("span", { class: "muted" }, `Corrected: ${[...new Set(codes)].join(", ")}`);
}
