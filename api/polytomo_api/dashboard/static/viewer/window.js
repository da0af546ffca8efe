// Window and level.

export const PRESETS = {
  "Soft tissue": { level: 50, width: 500 },
  Contrast: { level: 300, width: 1000 },
  Bone: { level: 800, width: 3000 },
  Metal: { level: 4000, width: 12000 },
  Lung: { level: -600, width: 1500 },
};

/** A stored value in the viewer's unit. */
export const inUnit = (value, water) => (water ? 1000 * (value / water - 1) : value);

/** The stored values at the window's ends. */
export function storedRange({ level, width }, water) {
  return [level - width / 2, level + width / 2].map((end) => (water ? water * (1 + end / 1000) : end));
}

/** From air to all but the brightest voxels of the object. */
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
  const [low, high] = [0, 1.2 * (await brightest(state.image, state.channel, signal))].map((end) => inUnit(end, water));
  return rounded({ level: (low + high) / 2, width: high - low });
}

/** Dragging right widens, and dragging down darkens, in proportion to the width at the start. */
export function dragged({ level, width }, right, down) {
  return rounded({ level: level + (down * width) / 400, width: width * Math.exp(right / 200) });
}

function rounded({ level, width }) {
  const places = Math.min(12, Math.max(0, 2 - Math.floor(Math.log10(width))));
  return { level: Number(level.toFixed(places)), width: Number(width.toFixed(places)) || 1e-12 };
}
