// What to know before trusting the pictures on show.

import { h } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { warning } from "../lib/widgets.js";

export function notices(state) {
  const named = (study, text) => (state.studies.length > 1 ? `${state.nameOf(study)}: ${text}` : text);
  const texts = state.studies.flatMap((study) => study.warnings.map((text) => named(study, text)));
  const untinted = state.studies
    .filter((study) => state.lacksOverlay(study))
    .map(
      (study) =>
        `${state.nameOf(study)} has no map of ${state.overlaid}, so its picture has no overlay. ` +
        "That does not mean that there is none.",
    );
  // Those on what was just chosen come first, since a long list scrolls.
  const all = [...untinted, ...mismatches(state), ...texts];
  return [all.length > 2 && h("p", { class: "caution" }, count(all.length, "warning")), all.map(warning)];
}

function mismatches(state) {
  const [own, other] = state.studies;
  const shown = other && state.shownIn(other);
  if (!shown) return [];
  const differences = state.channels.flatMap((channel, index) => {
    const theirs = shown.channels[index];
    if (state.image.channelKeys[channel] === shown.image.channelKeys[theirs]) return [];
    return (
      `The energies differ: ${state.nameOf(own)} shows ${state.image.channelNames[channel]}, ` +
      `and ${state.nameOf(other)} shows ${shown.image.channelNames[theirs]}.`
    );
  });
  const turned = `${own.orientation.sides}` !== `${other.orientation.sides}`;
  return [
    ...new Set(differences),
    ...(turned ? ["The two scans' axes point differently: mind the side letters."] : []),
  ];
}
