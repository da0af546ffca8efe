// What a calibration holds for, and how well it fits the scan that it was made from.

import { sentence, setting, settings } from "../lib/format.js";
import { card, facts } from "../lib/widgets.js";

export const holdsFor = (summary) => settings(summary.holds_for);

export function summaryCards({ summary: { warnings: _, ...figures } }) {
  return card(
    "Summary",
    facts(Object.fromEntries(Object.entries(figures).map(([name, value]) => [sentence(name), setting(value)]))),
  );
}
