// Fills in, from the picture itself, the scales that the user has left open.

import { retrying } from "../lib/poll.js";
import { autoWindow, brightest } from "./window.js";

/** Each rule's `key` says what its answer depends on, and is false while no answer is wanted. */
const RULES = [
  {
    key: (state) => !state.window && `${state.imageName} ${state.channel} ${state.unit}`,
    find: async (state, signal) => ({ window: await autoWindow(state, signal) }),
    fallback: () => ({ window: { level: 0.5, width: 1 } }),
  },
  {
    key: ({ overlay }) => overlay?.high === null && overlay.material,
    async find({ overlay, studies }, signal) {
      const maps = studies[0].image("materials");
      const high = await brightest(maps, maps.channelNames.indexOf(overlay.material), signal);
      return { overlay: { ...overlay, high: Number(high.toPrecision(2)) } };
    },
    fallback: ({ overlay }) => ({ overlay: { ...overlay, high: 1 } }),
  },
  {
    key: ({ blend, unit, imageName, channel }) => blend && unit !== "HU" && `${imageName} ${channel} ${blend}`,
    async find({ image, channel, blend }, signal) {
      const total = async (one) => (await image.sortedValues(one, signal)).reduce((sum, value) => sum + value, 0);
      const [own, ...others] = await Promise.all([channel, ...blend].map(total));
      return { gains: others.map((other) => (other > 0 && own > 0 ? other / own : 1)) };
    },
    fallback: () => ({ gains: [1, 1, 1] }),
  },
];

/** Where the picture cannot be read a fallback stands in, and the panes say what is wrong. */
export function suggestScales(state, signal) {
  for (const { key, find, fallback } of RULES) {
    let asked = false;
    state.onChange(async () => {
      if (key(state) === asked) return;
      const mine = (asked = key(state));
      if (!mine) return;
      const found = await retrying(signal, () => find(state, signal)).catch(() => fallback(state));
      if (key(state) === mine) state.set(found);
    }, signal);
  }
}
