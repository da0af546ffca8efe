// What is drawn over the picture: the crosshair, ROIs, a ruler, and which side is which.

import { IN_PLANE } from "../zarr/level.js";
import { section } from "./roi-shapes.js";

const INK = { crosshair: "#5cb8ff", roi: "#7df0b4", text: "#c4cedb" };

export function drawMarks(context, camera, state, study, em) {
  context.font = `${0.85 * em}px system-ui, sans-serif`;
  Object.assign(context, {
    lineWidth: 1,
    textAlign: "center",
    textBaseline: "middle",
    shadowColor: "#000",
    shadowBlur: 3,
  });
  if (state.tool === "point") crosshair(context, camera, state.point, em);
  for (const roi of state.rois) outline(context, camera, roi, state.measurements.caption(study, roi), em);
  if (state.draft) outline(context, camera, { name: "", region: state.draft }, "", em);
  context.fillStyle = context.strokeStyle = INK.text;
  letters(context, camera, study.orientation.sides, em);
  ruler(context, camera, em);
}

function lines(context, ...paths) {
  context.beginPath();
  for (const [start, ...rest] of paths) {
    context.moveTo(...start);
    for (const point of rest) context.lineTo(...point);
  }
  context.stroke();
}

/** Short and open in the middle, so that it hides nothing of what it points at. */
function crosshair(context, camera, point, em) {
  const [x, y] = camera.toScreen(point);
  const arm = ([right, down]) => [0.6, 2].map((reach) => [x + right * reach * em, y + down * reach * em]);
  context.strokeStyle = INK.crosshair;
  lines(
    context,
    ...[
      [1, 0],
      [-1, 0],
      [0, 1],
      [0, -1],
    ].map(arm),
  );
}

/** Where the slice cuts an ROI, with its name above and its figure below. */
function outline(context, camera, { name, region }, caption, em) {
  const cut = section(region, camera.axis, camera.depth);
  if (!cut) return;
  const [x, y] = camera.toScreen(region.center_mm);
  const [down, across] = cut.halves.map((mm) => mm * camera.scale);
  context.fillStyle = context.strokeStyle = INK.roi;
  context.beginPath();
  if (cut.circle) context.arc(x, y, across, 0, 2 * Math.PI);
  else context.rect(x - across, y - down, 2 * across, 2 * down);
  context.stroke();
  context.fillText(name, x, y - down - 0.7 * em);
  context.fillText(caption, x, y + down + 0.8 * em);
}

function letters(context, { axis, width, height }, sides, em) {
  const [rows, columns] = IN_PLANE[axis];
  const [top, bottom] = axis === 0 ? sides[rows] : [...sides[rows]].reverse();
  context.fillText(sides[columns][0], em, height / 2);
  context.fillText(sides[columns][1], width - em, height / 2);
  context.fillText(top, width / 2, em);
  context.fillText(bottom, width / 2, height - 0.8 * em);
}

function ruler(context, { width, height, scale }, em) {
  const most = width / 5 / scale;
  const decade = 10 ** Math.floor(Math.log10(most));
  const mm = decade * [5, 2, 1].find((factor) => factor * decade <= most * 1.001);
  const [right, y] = [width - em, height - 0.7 * em];
  const left = right - mm * scale;
  lines(context, [
    [left, y - 0.3 * em],
    [left, y],
    [right, y],
    [right, y - 0.3 * em],
  ]);
  context.fillText(`${Number(mm.toPrecision(1))} mm`, (left + right) / 2, y - 0.8 * em);
}
