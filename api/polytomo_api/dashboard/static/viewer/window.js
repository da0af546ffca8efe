// Window and level.

export const PRESETS = {
  "Soft tissue": { level: 50, width: 500 },
  Contrast: { level: 300, width: 1000 },
  Bone: { level: 800, width: 3000 },
  Metal: { level: 4000, width: 12000 },
  Lung: { level: -600, width: 1500 },
};

/** A stored value in HU and back, where `water` gives the attenuation of water. Without it, both change nothing. */
export const displayed = (value, water) => (water ? 1000 * (value / water - 1) : value);
export const stored = (value, water) => (water ? water * (1 + value / 1000) : value);

/** The value that only the brightest half percent of the object's voxels exceed. */
export async function brightest(image, channel, signal) {
  const values = await image.sortedValues(channel, signal);
  const object = values.subarray(
    Math.max(
      0,
      values.findIndex((value) => value > values.at(-1) / 100),
    ),
  );
  return Math.max(object[Math.floor(0.995 * object.length)], 0) || 1;
}

export async function autoWindow(state, signal) {
  const water = state.unit === "HU" && state.image.water[state.channel];
  const [low, high] = [0, 1.2 * (await brightest(state.image, state.channel, signal))].map((end) =>
    displayed(end, water),
  );
  return rounded({ level: (low + high) / 2, width: high - low });
}

/** The scales after a drag. Right widens and down darkens, in proportion to the width at the start. */
export function dragged({ windowed, window, blendTops }, right, down) {
  const widening = Math.exp(right / 200);
  if (!windowed) return { blendTops: blendTops.map((top) => top && Number((top * widening).toPrecision(3))) };
  return (
    window && { window: rounded({ level: window.level + (down * window.width) / 400, width: window.width * widening }) }
  );
}

function rounded({ level, width }) {
  const places = Math.min(12, Math.max(0, 2 - Math.floor(Math.log10(width))));
  return { level: Number(level.toFixed(places)), width: Number(width.toFixed(places)) || 1e-12 };
}
