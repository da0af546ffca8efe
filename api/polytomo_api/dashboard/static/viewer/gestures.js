// What the mouse, fingers and keys do in a pane.

import { IN_PLANE } from "../zarr/level.js";
import { drawnRegion } from "./roi-shapes.js";
import { dragged } from "./window.js";

export const KEYS_HELP = [
  ["↑ ↓, wheel", "slice"],
  ["← →", "bin"],
  ["Shift + arrows", "crosshair"],
  ["+ − 0, Ctrl + wheel", "zoom"],
  ["W A S D", "pan"],
  ["Right drag", "window"],
  ["R", "ROI at the crosshair"],
];
const WHEEL_STEP = 40; // pixels of scrolling per slice
const PAN_STEP = 0.1; // of the pane
const CLICK_PIXELS = 4; // how far a click may slip
const USUAL_ROI_VOXELS = 4; // from the centre to the edge of an ROI that is placed and not dragged

/** Each tool is given the start of a drag, and says what to do as it moves, when it ends, or if it was a click. */
const TOOLS = {
  point: (state, camera) => ({ move: (x, y) => state.moveTo(camera.toPoint(x, y)) }),
  window(state, camera, x0, y0) {
    const start = { windowed: state.windowed, window: state.window, blendTops: state.blendTops };
    return { move: (x, y) => state.set(dragged(start, x - x0, y - y0)) };
  },
  pan: (state, camera, x0, y0) => ({
    move(x, y) {
      const [from, to] = [camera.toPoint(x0, y0), camera.toPoint(x, y)];
      state.set({ centre: camera.centre.map((mm, axis) => mm + from[axis] - to[axis]) });
    },
  }),
  roi(state, camera, x0, y0) {
    const start = camera.toPoint(x0, y0);
    if (!start.every((mm, axis) => state.grid.holds(axis, mm))) return {};
    const region = (x, y) => drawnRegion(state, camera.axis, start, camera.toPoint(x, y));
    return {
      move: (x, y) => state.set({ draft: region(x, y) }),
      end: (x, y) => state.addRoi(region(x, y)),
      click: () => state.addRoi(usualRegion(state, camera.axis, start)),
    };
  },
};

function usualRegion(state, axis, centre) {
  const reach = USUAL_ROI_VOXELS * state.grid.voxel[2] * (state.roiShape === "box" ? 1 : Math.SQRT1_2);
  return drawnRegion(
    state,
    axis,
    centre,
    centre.map((mm) => mm + reach),
  );
}

/** `pane` gives its `canvas`, `axis` and present `camera`, and is told where the pointer hovers. */
export function listen(pane, state) {
  const { canvas } = pane;
  const fingers = new Map();
  let drag = {};
  let start; // where the first finger went down, and the view `before` it did
  let click = null;
  let scrolled = 0;

  canvas.onpointerdown = (event) => {
    const at = [event.offsetX, event.offsetY];
    canvas.setPointerCapture(event.pointerId);
    fingers.set(event.pointerId, at);
    const { point, centre, scales } = state;
    // One finger of a pinch always lands first, and what it did with the tool is taken back.
    if (fingers.size === 1) start = { at, before: { point, centre, scales } };
    else if (drag.move) state.set(start.before);
    const tool = fingers.size > 1 ? null : ([state.tool, "pan", "window"][event.button] ?? null);
    drag = TOOLS[tool]?.(state, pane.camera, ...at) ?? {};
    if (state.draft) state.set({ draft: null });
    drag.move?.(...at);
  };
  canvas.onpointermove = (event) => {
    const at = [event.offsetX, event.offsetY];
    if (fingers.size === 2 && fingers.has(event.pointerId)) pinch(pane, state, fingers, event.pointerId, at);
    drag.move?.(...at);
    pane.hover(at);
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => {
    fingers.delete(event.pointerId);
    const moved = start && Math.hypot(event.offsetX - start.at[0], event.offsetY - start.at[1]) > CLICK_PIXELS;
    if (event.type === "pointerup" && moved) drag.end?.(event.offsetX, event.offsetY);
    click = moved ? null : drag.click;
    drag = {};
    if (state.draft) state.set({ draft: null });
  };
  canvas.onclick = ({ detail: clicks }) => clicks === 1 && click?.();
  canvas.onpointerleave = () => pane.hover(null);
  canvas.oncontextmenu = (event) => event.preventDefault();
  canvas.onwheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? WHEEL_STEP : 1);
    const about = pane.camera.toPoint(event.offsetX, event.offsetY);
    if (event.ctrlKey) return state.zoomBy(Math.exp(-pixels / 300), pane.axis, about);
    scrolled += pixels;
    if (Math.abs(scrolled) < WHEEL_STEP) return;
    state.step(pane.axis, -Math.sign(scrolled));
    scrolled = 0;
  };
  canvas.onkeydown = (event) => {
    const action =
      !event.ctrlKey && !event.metaKey && !event.altKey && keys(pane, state, event.shiftKey)[event.key.toLowerCase()];
    if (!action) return;
    event.preventDefault();
    if (event.shiftKey) pane.hover(null);
    action();
  };
}

function pinch(pane, state, fingers, moved, to) {
  const [, anchor] = [...fingers].find(([id]) => id !== moved);
  const reach = ([x, y]) => Math.hypot(x - anchor[0], y - anchor[1]) || 1;
  state.zoomBy(reach(to) / reach(fingers.get(moved)), pane.axis, pane.camera.toPoint(...anchor));
  fingers.set(moved, to);
}

function keys(pane, state, shift) {
  const { axis, camera } = pane;
  const [rows, columns] = IN_PLANE[axis];
  const up = axis === 0 ? -1 : 1;
  function crosshair(along, sign) {
    state.step(along, sign);
    if (!camera.sees(state.point)) state.centreOn(state.point);
  }
  const vertical = (sign) => () => (shift ? crosshair(rows, sign * up) : state.step(axis, sign));
  const horizontal = (sign) => () => (shift ? crosshair(columns, sign) : state.chooseChannel(state.channel + sign));
  const zoom = (factor) => () => state.zoomBy(factor, axis, state.point);
  const pan = (right, down) => () =>
    TOOLS.pan(state, camera, right * PAN_STEP * camera.width, down * PAN_STEP * camera.height).move(0, 0);
  return {
    arrowup: vertical(1),
    arrowdown: vertical(-1),
    arrowright: horizontal(1),
    arrowleft: horizontal(-1),
    pageup: () => state.step(axis, 10),
    pagedown: () => state.step(axis, -10),
    "+": zoom(1.25),
    "=": zoom(1.25),
    "-": zoom(0.8),
    0: zoom(0),
    w: pan(0, -1),
    a: pan(-1, 0),
    s: pan(0, 1),
    d: pan(1, 0),
    r: () => state.studies[0].finished && state.addRoi(usualRegion(state, axis, state.point)),
  };
}
