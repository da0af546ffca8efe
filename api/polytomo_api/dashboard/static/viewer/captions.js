// The words in a pane's upper corners: what is shown, on which scale, and where.

import { h } from "../lib/dom.js";
import { number, setting, withUnit } from "../lib/format.js";
import { position } from "./readout.js";

const corner = (where, ...lines) => h("div", { class: `corner ${where}` }, lines);
const line = (text, kind) => (text ? h("span", { class: kind }, text) : null);
const span = (range, unit) => withUnit(range.map((end) => setting(end).replace(/^-/, "−")).join(" to "), unit);

/** `layers` are those that are drawn, which may lag behind the state. */
export function captions({ state, study, main, camera }, layers) {
  const { axis, depth } = camera;
  const [grid, [picture]] = [study.result.levels[0], layers];
  const inside = grid.holds(axis, depth);
  const slice =
    main && inside && grid.shape[axis] > 1 && `slice ${grid.index(axis, depth)} of 0–${grid.shape[axis] - 1}`;
  const place = `${"zyx"[axis]} ${position(grid, axis, inside ? grid.snap(axis, depth) : depth)} mm`;
  const reduced = picture && picture.level !== picture.image.levels[0];
  const coarse = reduced && `reduced to ${number(Math.min(...picture.level.voxel), 2)} mm`;
  const title = `${state.nameOf(study)} · ${study.finished ? study.method : "coarse preview"}`;
  return [
    main &&
      corner(
        "upper",
        line(title),
        layers.map((layer) => scales(layer, state)),
        line(state.lacksOverlay(study) && `no ${state.overlaid} map`, "caution"),
      ),
    corner(
      "upper right",
      [study.orientation.planes[axis], slice, place, coarse].map((text) => line(text)),
    ),
  ];
}

function scales({ image, channels, overlay }, state) {
  const { window, ranges, unit } = state;
  const names = channels.map((channel) => image.channelNames[channel]);
  if (overlay) return line(state.overlayTop && `${names[0]}: ${span([0, state.overlayTop], image.unit)}`, "tint");
  if (names.length > 1) {
    const scale = (index) => (ranges?.[index] ? `: ${span(ranges[index], unit)}` : "");
    return ["red", "green", "blue"].map((colour, index) =>
      line(`${"RGB"[index]} ${names[index]}${scale(index)}`, colour),
    );
  }
  return [line(names[0]), line(window && withUnit(`L ${number(window.level)}  W ${number(window.width)}`, unit))];
}
