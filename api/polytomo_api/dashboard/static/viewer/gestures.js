// What the mouse, fingers and keys do in a pane.

import { IN_PLANE } from "../zarr/level.js";
import { dragged } from "./window.js";

export const KEYS_HELP = [
  ["↑ ↓, wheel", "slice"],
  ["← →", "bin"],
  ["Shift + arrows", "crosshair"],
  ["+ − 0, Ctrl + wheel", "zoom"],
  ["Right drag", "window"],
  ["R", "ROI at the crosshair"],
];
const WHEEL_STEP = 40;

/** Each tool is given the start of a drag, and answers with what to do as it moves and when it ends. */
const TOOLS = {
  point: (state, camera) => ({ move: (x, y) => state.moveTo(camera.toPoint(x, y)) }),
  window: (state, camera, x0, y0, { window } = state) => ({
    move: (x, y) => window && state.set({ window: dragged(window, x - x0, y - y0) }),
  }),
  pan: (state, camera, x0, y0) => ({
    move(x, y) {
      const [from, to] = [camera.toPoint(x0, y0), camera.toPoint(x, y)];
      state.set({ centre: camera.centre.map((mm, axis) => mm + from[axis] - to[axis]) });
    },
  }),
  roi(state, camera, x0, y0) {
    const start = camera.toPoint(x0, y0);
    if (!start.every((mm, axis) => state.grid.holds(axis, mm))) return {};
    const center_mm = start.map((mm, axis) => state.grid.snap(axis, mm));
    const radius = (x, y) => Math.hypot(x - x0, y - y0) / camera.scale;
    return {
      move: (x, y) => state.set({ draft: { name: "", center_mm, radius_mm: radius(x, y) } }),
      end: (x, y) => state.addRoi(center_mm, radius(x, y) || usualRadius(state)),
    };
  },
};

const usualRadius = (state) => 4 * state.grid.voxel[2];

/** `pane` gives its `canvas`, `axis` and present `camera`, and is told where the pointer hovers. */
export function listen(pane, state) {
  const { canvas } = pane;
  const fingers = new Map();
  let drag = {};
  let scrolled = 0;

  canvas.onpointerdown = (event) => {
    const at = [event.offsetX, event.offsetY];
    canvas.setPointerCapture(event.pointerId);
    fingers.set(event.pointerId, at);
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
    if (event.type === "pointerup") drag.end?.(event.offsetX, event.offsetY);
    drag = {};
    if (state.draft) state.set({ draft: null });
  };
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
    const action = !event.ctrlKey && !event.metaKey && !event.altKey && keys(pane, state, event.shiftKey)[event.key];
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

function keys({ axis }, state, shift) {
  const [rows, columns] = IN_PLANE[axis];
  const up = axis === 0 ? -1 : 1;
  const vertical = (sign) => () => (shift ? state.step(rows, sign * up) : state.step(axis, sign));
  const horizontal = (sign) => () => (shift ? state.step(columns, sign) : state.chooseChannel(state.channel + sign));
  const zoom = (factor) => () => state.zoomBy(factor, axis, state.point);
  const roi = () => state.studies[0].finished && state.addRoi(state.point, usualRadius(state));
  return {
    ArrowUp: vertical(1),
    ArrowDown: vertical(-1),
    ArrowRight: horizontal(1),
    ArrowLeft: horizontal(-1),
    PageUp: () => state.step(axis, 10),
    PageDown: () => state.step(axis, -10),
    "+": zoom(1.25),
    "=": zoom(1.25),
    "-": zoom(0.8),
    0: zoom(0),
    r: roi,
    R: roi,
  };
}
