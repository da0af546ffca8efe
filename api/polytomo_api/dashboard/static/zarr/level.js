// One resolution of an OME-Zarr image: where its voxels are, and planes of their values.

import { ShardedArray } from "./shards.js";

/** For the axis that a plane cuts (0 is z), the axes of its rows and of its columns. */
export const IN_PLANE = [
  [1, 2],
  [0, 2],
  [0, 1],
];

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const span = (start, stop) => Array.from({ length: Math.max(stop - start, 0) }, (_, index) => start + index);

export class Level extends ShardedArray {
  constructor(path, metadata, placement) {
    super(path, metadata);
    const [{ scale }, { translation }] = placement;
    Object.assign(this, { metadata, placement });
    this.voxel = scale.slice(1);
    this.first = translation.slice(1);
  }

  /** The position in mm of an index, which need not be whole. */
  mm(axis, index) {
    return this.first[axis] + index * this.voxel[axis];
  }

  /** The voxel at a position; it may lie outside the volume. */
  index(axis, mm) {
    return Math.round((mm - this.first[axis]) / this.voxel[axis]);
  }

  holds(axis, mm) {
    return this.index(axis, mm) >= 0 && this.index(axis, mm) < this.shape[axis];
  }

  /** The centre of the nearest voxel, or of the one `steps` on from it. */
  snap(axis, mm, steps = 0) {
    return this.mm(axis, clamp(this.index(axis, mm) + steps, 0, this.shape[axis] - 1));
  }

  get middle() {
    return this.shape.map((n, axis) => this.mm(axis, (n - 1) / 2));
  }

  /** The voxels, as [start, stop] along each axis, that a box of [low, high] in mm touches. */
  voxelsIn(box) {
    return box.map(([low, high], axis) =>
      [this.index(axis, low), this.index(axis, high) + 1].map((index) => clamp(index, 0, this.shape[axis])),
    );
  }

  /** The places of the chunks that hold these voxels. */
  chunksOf(voxels) {
    const [zs, ys, xs] = voxels.map(([start, stop], axis) =>
      start < stop ? span(Math.floor(start / this.chunk[axis]), Math.ceil(stop / this.chunk[axis])) : [],
    );
    return zs.flatMap((z) => ys.flatMap((y) => xs.map((x) => [z, y, x])));
  }

  /** The values of a box of voxels in z, y, x order. Of a box one voxel thick, that is its plane row by row. */
  async values(channel, voxels, signal) {
    const [depth, height, width] = voxels.map(([start, stop]) => stop - start);
    const values = new Float32Array(depth * height * width);
    const take = (place, chunk) => {
      const corner = place.map((n, axis) => n * this.chunk[axis]);
      const [[z0, z1], [y0, y1], [x0, x1]] = voxels.map(([start, stop], axis) => [
        Math.max(start, corner[axis]),
        Math.min(stop, corner[axis] + this.chunk[axis]),
      ]);
      for (let z = z0; z < z1; z++) {
        for (let y = y0; y < y1; y++) {
          const from = ((z - corner[0]) * this.chunk[1] + y - corner[1]) * this.chunk[2] - corner[2];
          const to = ((z - voxels[0][0]) * height + y - voxels[1][0]) * width - voxels[2][0];
          for (let x = x0; x < x1; x++) values[to + x] = chunk[from + x];
        }
      }
    };
    await this.read(channel, this.chunksOf(voxels), take, signal);
    return values;
  }
}
