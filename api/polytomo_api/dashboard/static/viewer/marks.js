// What is drawn over the picture: the crosshair, ROIs, a ruler, and which side is which.

import { IN_PLANE } from "../zarr/level.js";

const INK = { crosshair: "#5cb8ff", roi: "#7df0b4", text: "#c4cedb" };

// The ends of z, y and x for each of DICOM's patient positions: the low end first.
const SIDES = {
  HFS: "FH AP RL",
  HFP: "FH PA LR",
  HFDL: "FH RL PA",
  HFDR: "FH LR AP",
  FFS: "HF AP LR",
  FFP: "HF PA RL",
  FFDL: "HF RL AP",
  FFDR: "HF LR PA",
};

/** Anatomical letters only where the scan names a subject: a specimen has no left. */
export function sidesOf({ subject }) {
  const known = Object.values(subject ?? {}).some(Boolean) && SIDES[(subject.position ?? "HFS").toUpperCase()];
  return known ? known.split(" ") : [..."zyx"].map((axis) => [`−${axis}`, `+${axis}`]);
}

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
  for (const roi of state.rois) circle(context, camera, roi, state.measurements.caption(study, roi), em);
  if (state.draft) circle(context, camera, state.draft, "", em);
  context.fillStyle = context.strokeStyle = INK.text;
  letters(context, camera, sidesOf(study.result.attributes), em);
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

/** An ROI is a ball; this is where the slice cuts it. */
function circle(context, camera, { name, center_mm: centre, radius_mm: radius }, caption, em) {
  const cut = Math.sqrt(radius ** 2 - (camera.depth - centre[camera.axis]) ** 2) * camera.scale;
  if (!(cut > 0)) return;
  const [x, y] = camera.toScreen(centre);
  context.fillStyle = context.strokeStyle = INK.roi;
  context.beginPath();
  context.arc(x, y, cut, 0, 2 * Math.PI);
  context.stroke();
  context.fillText(name, x, y - cut - 0.7 * em);
  context.fillText(caption, x, y + cut + 0.8 * em);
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
