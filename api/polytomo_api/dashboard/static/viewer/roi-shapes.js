// The shapes of ROIs. A region is written as in the files that `polytomo measure` reads.

import { IN_PLANE } from "../zarr/level.js";

const AXES = [0, 1, 2];
const cylinderAxis = ({ axis }) => "zyx".indexOf(axis ?? "z");

/**
 * For each shape: the `keys` that give its size, its `halves` (half of its extent along z, y and x), the axes along
 * which it is `round`, and its size when `drawn` out to some distances from its centre in the plane across an axis.
 */
export const SHAPES = {
  ball: {
    keys: ["radius_mm"],
    round: () => AXES,
    halves: ({ radius_mm: radius }) => [radius, radius, radius],
    drawn: (reach) => ({ radius_mm: Math.hypot(...reach) }),
  },
  cylinder: {
    keys: ["radius_mm", "height_mm"],
    round: (region) => IN_PLANE[cylinderAxis(region)],
    halves: (region) => AXES.map((axis) => (axis === cylinderAxis(region) ? region.height_mm / 2 : region.radius_mm)),
    drawn: (reach) => ({ radius_mm: Math.hypot(...reach), height_mm: 2 * Math.hypot(...reach) }),
  },
  box: {
    keys: ["size_mm"],
    round: () => [],
    halves: ({ size_mm: size }) => size.map((mm) => mm / 2),
    drawn(reach, axis) {
      const depth = Math.min(...IN_PLANE[axis].map((along) => reach[along]));
      return { size_mm: reach.with(axis, depth).map((mm) => 2 * mm) };
    },
  },
};

export const shapeOf = (region) => ("size_mm" in region ? "box" : "height_mm" in region ? "cylinder" : "ball");

/**
 * The region that a drag from `centre` to `end` draws. It is centred on a voxel, so it is never empty.
 * It is as deep as it is wide, and a cylinder stands across the plane that it is drawn in.
 */
export function drawnRegion({ roiShape, grid }, axis, centre, end) {
  const size = SHAPES[roiShape].drawn(
    centre.map((mm, along) => (along === axis ? 0 : Math.abs(end[along] - mm))),
    axis,
  );
  const tidy = (mm) =>
    Array.isArray(mm) ? mm.map(tidy) : Number(Math.max(mm, Math.min(...grid.voxel)).toPrecision(3));
  const center_mm = centre.map((mm, along) => Number(grid.snap(along, mm).toFixed(9)));
  const direction = roiShape === "cylinder" && axis !== 0 && { axis: "zyx"[axis] };
  return { center_mm, ...Object.fromEntries(Object.entries(size).map(([key, mm]) => [key, tidy(mm)])), ...direction };
}

/**
 * Where the plane at `depth` across `axis` cuts a region: the `halves` of its height and width in that plane, and
 * whether it is a `circle` and not a rectangle. Null if the plane misses it.
 */
export function section(region, axis, depth) {
  const shape = SHAPES[shapeOf(region)];
  const [round, halves] = [shape.round(region), shape.halves(region)];
  const offset = Math.abs(depth - region.center_mm[axis]) / halves[axis];
  if (offset > 1 + 1e-9) return null;
  const chord = round.includes(axis) ? Math.sqrt(Math.max(0, 1 - offset ** 2)) : 1;
  return {
    halves: IN_PLANE[axis].map((along) => halves[along] * (round.includes(along) ? chord : 1)),
    circle: IN_PLANE[axis].every((along) => round.includes(along)),
  };
}
