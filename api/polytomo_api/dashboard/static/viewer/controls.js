// The panel beside the panes.

import { h } from "../lib/dom.js";
import { capitalised, inUnit } from "../lib/format.js";
import { numberInput } from "../lib/numbers.js";
import { button, field, segments, select } from "../lib/widgets.js";
import { KEYS_HELP } from "./gestures.js";
import { SHAPES } from "./roi-shapes.js";
import { PRESETS } from "./window.js";

const COLOURS = ["Red", "Green", "Blue"];
const TOOLS = Object.entries({ point: "Point", window: "Window", pan: "Pan", roi: "ROI" });
const ZOOM_STEP = 1.5;

const group = (title, ...body) => h("section", { "data-key": title }, h("h3", {}, title), body);
const toggle = (text, onclick, pressed) => button(text, onclick, { "aria-pressed": `${pressed}` });

/** A preview has no `comparison`. */
export function controls(state, comparison) {
  const [{ maps }] = state.studies;
  const others = comparison && comparison.view();
  const keys = KEYS_HELP.map(([keys, meaning]) => [h("dt", {}, keys), h("dd", {}, meaning)]);
  return [
    viewGroup(state),
    imageGroup(state),
    state.windowed ? windowGroup(state) : blendGroup(state),
    maps && overlayGroup(state, maps),
    others && group("Side by side", others),
    h("dl", { class: "keys" }, keys),
  ];
}

function viewGroup(state) {
  const [{ thick }, [study]] = [state, state.studies];
  const tools = TOOLS.filter(([tool]) => tool !== "roi" || study.finished);
  const shapes = Object.keys(SHAPES).map((shape) => [shape, capitalised(shape)]);
  const zoom = (factor) => () => state.zoomBy(factor, state.axis, state.point);
  const threePlanes = toggle("3 planes", () => state.set({ allAxes: !state.allAxes }), state.allAxes);
  return group(
    "View",
    thick && segments("Plane", [...study.orientation.planes.entries()], state.axis, (axis) => state.set({ axis })),
    h(
      "div",
      { class: "segments" },
      button("−", zoom(1 / ZOOM_STEP), { "aria-label": "Zoom out" }),
      button("+", zoom(ZOOM_STEP), { "aria-label": "Zoom in" }),
      button("Fit", zoom(0)),
      thick && state.studies.length === 1 && threePlanes,
    ),
    segments("Tool", tools, state.tool, (tool) => state.set({ tool })),
    state.tool === "roi" && segments("ROI shape", shapes, state.roiShape, (roiShape) => state.set({ roiShape })),
  );
}

function imageGroup(state) {
  const images = state.studies[0].images.map(({ name, title }) => [name, title]);
  const channels = [...state.image.channelNames.entries()];
  const last = channels.length - 1;
  const modes = [
    [false, "Grey"],
    [true, "Colour blend"],
  ];
  const chooseMode = (blended) =>
    state.set({ blend: blended ? (state.blend ?? [last, Math.floor(last / 2), 0]) : null });
  const colour = (name, index) =>
    field(
      name,
      select(channels, state.blend[index], (channel) => state.set({ blend: state.blend.with(index, channel) })),
    );
  const channelLabel = state.image.inAmounts ? "Material" : /^(mono|vnca?)$/.test(state.imageName) ? "Energy" : "Bin";
  return group(
    "Image",
    images.length > 1 &&
      select(images, state.imageName, (name) => state.chooseImage(name), {
        "aria-label": "Image",
        "data-key": "image",
      }),
    last >= 2 && segments("Colour", modes, Boolean(state.blend), chooseMode),
    state.blend
      ? COLOURS.map(colour)
      : (last > 0 || !state.imageName) &&
          select(channels, state.channel, (channel) => state.chooseChannel(channel), { "aria-label": channelLabel }),
  );
}

const numberField = (label, value, onValue, positive) =>
  field(label, numberInput(label, value, onValue, positive ? { exclusiveMinimum: 0 } : {}));

function windowGroup(state) {
  const { window, unit } = state;
  const preset = ([name, one]) =>
    toggle(name, () => state.set({ window: one }), one.level === window?.level && one.width === window?.width);
  const end = (key) =>
    numberField(
      inUnit(capitalised(key), unit),
      window?.[key],
      (value) => window && state.set({ window: { ...window, [key]: value } }),
      key === "width",
    );
  const presets = unit === "HU" ? Object.entries(PRESETS).map(preset) : [];
  const auto = button("Auto", () => state.set({ window: null }));
  return group(
    "Window",
    h("div", { class: "presets" }, presets, auto),
    h("div", { class: "pair" }, end("level"), end("width")),
  );
}

function blendGroup(state) {
  const { blendTops: tops, unit } = state;
  const top = (colour, index) =>
    numberField(`${colour} at`, tops[index], (value) => state.set({ blendTops: tops.with(index, value) }), true);
  return group(
    "Colour scales",
    h("small", {}, `${inUnit("Each colour starts at 0 and is full at its own value", unit)}.`),
    h("div", { class: "presets" }, COLOURS.map(top)),
    button("Auto", () => state.set({ blendTops: tops.map(() => null) })),
  );
}

function overlayGroup(state, maps) {
  const { overlaid, overlayTop } = state;
  const choices = [["", "None"], ...maps.channelNames.map((name) => [name, name])];
  return group(
    "Material overlay",
    select(choices, overlaid, (material) => state.set({ overlaid: material }), { "aria-label": "Material overlay" }),
    Boolean(overlaid) &&
      h(
        "div",
        { class: "pair" },
        h("div", { class: "ramp" }, "0"),
        numberField("to (mg/mL)", overlayTop, (top) => state.set({ overlayTop: top }), true),
      ),
  );
}
