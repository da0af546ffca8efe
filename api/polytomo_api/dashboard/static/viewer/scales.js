// Fills in, from the picture itself, the scales that the user has left open.

import { retrying } from "../lib/poll.js";
import { autoWindow, brightest } from "./window.js";

const rounded = (value, digits) => Number(value.toPrecision(digits));

/** Each rule's `key` says what its answer depends on, and is false while no answer is wanted. */
const RULES = [
  {
    key: (state) => state.windowed && !state.window && `${state.imageName} ${state.channel} ${state.unit}`,
    find: async (state, signal) => ({ window: await autoWindow(state, signal) }),
  },
  {
    key: ({ overlaid, overlayTop }) => !overlayTop && overlaid,
    async find({ overlaid, studies }, signal) {
      const { maps } = studies[0];
      return { overlayTop: rounded(await brightest(maps, maps.channelNames.indexOf(overlaid), signal), 2) };
    },
  },
  {
    key: ({ windowed, blendTops, imageName, blend }) =>
      !windowed && blendTops.includes(null) && `${imageName} ${blend} ${blendTops}`,
    async find({ image, blend, blendTops: known }, signal) {
      return { blendTops: (await blendTops(image, blend, signal)).map((top, index) => known[index] ?? top) };
    },
  },
];

/** Each material has its own range. Bins are scaled by their means, so that the object as a whole is grey. */
async function blendTops(image, channels, signal) {
  const tops = await Promise.all(channels.map((channel) => brightest(image, channel, signal)));
  if (image.inAmounts) return tops.map((top) => rounded(top, 2));
  const total = async (channel) => (await image.sortedValues(channel, signal)).reduce((sum, value) => sum + value, 0);
  const totals = await Promise.all(channels.map(total));
  const factor = Math.max(...tops.map((top, index) => top / totals[index]));
  return totals.map((sum, index) => rounded(totals.every((one) => one > 0) ? factor * sum : tops[index], 3));
}

export function suggestScales(state, signal) {
  for (const { key, find } of RULES) {
    let asked = false;
    state.onRetry(() => (asked = false), signal);
    state.onChange(async () => {
      if (key(state) === asked) return;
      const mine = (asked = key(state));
      if (!mine) return;
      state.scaleError = null;
      const found = await retrying(signal, () => find(state, signal)).catch((scaleError) => ({ scaleError }));
      if (key(state) === mine && !signal.aborted) state.set(found);
    }, signal);
  }
}
