// Between a pane's pixels and millimetres. Slices across z have y running down; the others have z running up.

import { IN_PLANE } from "../zarr/level.js";

const MARGIN = 0.96;

export class Camera {
  constructor(state, axis, width, height) {
    const [rows, columns] = IN_PLANE[axis];
    const extent = (along) => state.grid.shape[along] * state.grid.voxel[along];
    Object.assign(this, { axis, rows, columns, width, height, centre: state.centre, depth: state.point[axis] });
    this.scale = MARGIN * state.zoom * Math.min(width / extent(columns), height / extent(rows));
    this.down = axis === 0 ? this.scale : -this.scale;
  }

  toScreen(point) {
    return [
      this.width / 2 + (point[this.columns] - this.centre[this.columns]) * this.scale,
      this.height / 2 + (point[this.rows] - this.centre[this.rows]) * this.down,
    ];
  }

  toPoint(x, y) {
    const point = Array(3).fill(this.depth);
    point[this.columns] = this.centre[this.columns] + (x - this.width / 2) / this.scale;
    point[this.rows] = this.centre[this.rows] + (y - this.height / 2) / this.down;
    return point;
  }

  sees(point) {
    const [x, y] = this.toScreen(point);
    return x >= 0 && x <= this.width && y >= 0 && y <= this.height;
  }

  /** What is in view, as [low, high] along each axis. */
  get box() {
    const [one, other] = [this.toPoint(0, 0), this.toPoint(this.width, this.height)];
    return one.map((mm, axis) => [Math.min(mm, other[axis]), Math.max(mm, other[axis])]);
  }
}
