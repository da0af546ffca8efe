// What is drawn over the picture: the crosshair, ROIs, a ruler, and which side is which.

import { IN_PLANE, clamp } from "../zarr/level.js";
import { section } from "./roi-shapes.js";

const INK = { crosshair: "#5cb8ff", roi: "#7df0b4", text: "#c4cedb" };
const LABEL_MARGIN = 4; // pixels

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
  const { width, height } = camera;
  if (x + across < 0 || x - across > width || y + down < 0 || y - down > height) return;
  const line = 1.2 * em;
  const lower = clamp(y + down + 0.8 * em, 1.6 * line, height - 0.6 * line);
  label(context, name, x, clamp(y - down - 0.7 * em, 0.6 * line, lower - line), width);
  label(context, caption, x, lower, width);
}

/** Text that is moved in from the pane's sides, since a figure that is cut reads as another. */
function label(context, text, x, y, paneWidth) {
  const room = paneWidth - 2 * LABEL_MARGIN;
  const half = Math.min(context.measureText(text).width, room) / 2;
  const middle = clamp(x, LABEL_MARGIN + half, paneWidth - LABEL_MARGIN - half);
  context.save();
  Object.assign(context, { strokeStyle: "#000", lineWidth: 3, lineJoin: "round" }); // to be read on white too
  context.strokeText(text, middle, y, room);
  context.fillText(text, middle, y, room);
  context.restore();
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
