// An OME-Zarr image as the service serves it.

import { api } from "../lib/api.js";
import { channelEnergy, channelNames } from "../lib/format.js";
import { Level } from "./level.js";

const MOST_CHUNKS = 600; // for one plane: about 75 MB

export async function openImage(path, signal) {
  const { ome, polytomo } = (await api(`${path}/zarr.json`, { signal })).attributes;
  const open = async ({ path: name, coordinateTransformations: placement }) =>
    new Level(`${path}/${name}`, await api(`${path}/${name}/zarr.json`, { signal }), placement);
  return new Image(polytomo, await Promise.all(ome.multiscales[0].datasets.map(open)));
}

export class Image {
  constructor(attributes, levels) {
    this.attributes = attributes;
    this.levels = levels;
    this.channelNames = channelNames(attributes, levels[0].channels);
    this.bins = attributes.channels ? [] : (attributes.bins ?? [...this.channelNames.keys()]);
    // What makes channels of two jobs the same: a bin's energy, and failing that the name.
    this.channelKeys = this.channelNames.map(
      (name, index) => (this.bins.length && channelEnergy(attributes, index)) || name,
    );
    this.unit = attributes.unit === "mask" ? "" : (attributes.unit ?? "1/mm");
    this.inAmounts = this.unit === "mg/mL";
  }

  /** The channel that goes with one of another image: that of the same energy or name, or else bin number; or -1. */
  counterpart(other, channel) {
    const numbered = this.bins.indexOf(other.bins[channel]);
    const same = (index) => this.channelKeys[index] === other.channelKeys[channel];
    return [numbered, ...this.channelKeys.keys()].find(same) ?? numbered;
  }

  /** The coarsest level whose voxels in the plane are no larger than `pixelMm`, within a budget of chunks. */
  levelFor(box, inPlane, pixelMm) {
    const [finest] = this.levels;
    const sharp = (level) => inPlane.every((axis) => level.voxel[axis] <= Math.max(pixelMm, finest.voxel[axis]));
    const smaller = (level) => inPlane.some((axis) => level.voxel[axis] > finest.voxel[axis]);
    const affordable = (level) => level.chunksOf(level.voxelsIn(box)).length <= MOST_CHUNKS;
    const enough = Math.max(
      0,
      this.levels.findLastIndex((level) => sharp(level) && smaller(level)),
    );
    return this.levels.slice(enough).find(affordable) ?? this.levels.at(-1);
  }

  /** The value at a point, always at full resolution; null outside the volume. */
  async valueAt(channel, point, signal) {
    const [finest] = this.levels;
    const [value] = await finest.values(channel, finest.voxelsIn(point.map((mm) => [mm, mm])), signal);
    return value ?? null;
  }

  /** All values of a channel's coarsest level, in rising order. */
  async sortedValues(channel, signal) {
    const level = this.levels.at(-1);
    return (
      await level.values(
        channel,
        level.shape.map((n) => [0, n]),
        signal,
      )
    ).sort();
  }
}
