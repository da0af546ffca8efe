// The full-spectrum image. It is not stored: the bins are added here, with the weights that the service gives.

import { count, setting } from "../lib/format.js";
import { Image } from "./image.js";
import { Level } from "./level.js";

class SummedLevel extends Level {
  constructor(level, weights) {
    super(level.path, level.metadata, level.placement);
    Object.assign(this, { channels: 1, weights });
  }

  async values(_channel, voxels, signal) {
    let total;
    for (const [bin, weight] of this.weights.entries()) {
      const values = await super.values(bin, voxels, signal);
      total ??= new Float32Array(values.length);
      for (let index = 0; index < values.length; index++) total[index] += weight * values[index];
    }
    return total;
  }
}

export function sumOf(result, weights) {
  const { bins_kev: edges, energies } = result.attributes;
  const kev = (edges ?? energies?.effective_kev)?.flat();
  const span = kev ? ` · ${setting(Math.min(...kev))}–${setting(Math.max(...kev))} keV` : "";
  const levels = result.levels.map((level) => new SummedLevel(level, weights));
  const image = new Image({ channels: [`Sum of ${count(weights.length, "bin")}${span}`] }, levels);
  const water = result.water && [result.water.reduce((sum, one, bin) => sum + weights[bin] * one, 0)];
  // Any job's sum goes with any other's, as a bin goes with that of the same number.
  return Object.assign(image, { water, bins: [0] });
}
