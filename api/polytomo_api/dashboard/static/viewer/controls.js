// The panel beside the panes.

import { h } from "../lib/dom.js";
import { jobName } from "../lib/format.js";
import { field, segments, select } from "../lib/widgets.js";
import { KEYS_HELP } from "./gestures.js";
import { PLANES } from "./pane.js";
import { PRESETS } from "./window.js";

const group = (title, ...body) => h("section", { "data-key": title }, h("h3", {}, title), body);
const button = (text, onclick, pressed) => h("button", { onclick, "aria-pressed": pressed?.toString() }, text);

/** `comparing` holds the other finished `jobs`, and `choose(job)`. */
export function controls(state, comparing) {
  const maps = state.studies[0].image("materials");
  return [
    viewGroup(state),
    imageGroup(state),
    windowGroup(state),
    maps && overlayGroup(state, maps),
    comparing.jobs.length > 0 && compareGroup(state, comparing),
    h(
      "dl",
      { class: "keys" },
      KEYS_HELP.map(([keys, meaning]) => [h("dt", {}, keys), h("dd", {}, meaning)]),
    ),
  ];
}

function viewGroup(state) {
  const tools = [
    ["point", "Point"],
    ["window", "Window"],
    ["pan", "Pan"],
    ["roi", "ROI"],
  ];
  const zoom = (factor) => () => state.zoomBy(factor, state.axis, state.point);
  const { thick } = state;
  return group(
    "View",
    thick && segments("Plane", [...PLANES.entries()], state.axis, (axis) => state.set({ axis })),
    segments("Tool", tools.slice(0, state.studies[0].finished ? 4 : 3), state.tool, (tool) => state.set({ tool })),
    h(
      "div",
      { class: "segments" },
      h("button", { onclick: zoom(1 / 1.5), "aria-label": "Zoom out" }, "−"),
      h("button", { onclick: zoom(1.5), "aria-label": "Zoom in" }, "+"),
      button("Fit", zoom(0)),
      thick &&
        state.studies.length === 1 &&
        button("3 planes", () => state.set({ allAxes: !state.allAxes }), state.allAxes),
    ),
  );
}

function imageGroup(state) {
  const images = state.studies[0].images.map(({ name, title }) => [name, title]);
  const channels = [...state.image.channelNames.entries()];
  const last = channels.length - 1;
  const chooseImage = (imageName) => state.set({ imageName, channel: 0, blend: null, window: null });
  const chooseMode = (blended) => state.set({ blend: blended ? [last, Math.floor(last / 2), 0] : null });
  const colour = (name, index) =>
    field(
      name,
      select(channels, state.blend[index], (channel) => state.set({ blend: state.blend.with(index, channel) })),
    );
  return group(
    "Image",
    images.length > 1 && select(images, state.imageName, chooseImage, { "aria-label": "Image", "data-key": "image" }),
    last >= 2 &&
      segments(
        "Colour",
        [
          [false, "Grey"],
          [true, "Colour blend"],
        ],
        Boolean(state.blend),
        chooseMode,
      ),
    state.blend
      ? ["Red", "Green", "Blue"].map(colour)
      : select(channels, state.channel, (channel) => state.chooseChannel(channel), { "aria-label": "Bin" }),
  );
}

/** A number that only ever takes a usable value. */
function numberField(label, value, onValue, positive) {
  function onchange({ target }) {
    const given = target.valueAsNumber;
    if (Number.isFinite(given) && (given > 0 || !positive)) onValue(given);
    else target.value = value;
  }
  return field(label, h("input", { type: "number", step: "any", value, onchange }));
}

function windowGroup(state) {
  const { window, unit } = state;
  const preset = ([name, one]) =>
    button(name, () => state.set({ window: one }), one.level === window?.level && one.width === window?.width);
  const end = (label, key) =>
    numberField(
      label,
      window?.[key],
      (value) => window && state.set({ window: { ...window, [key]: value } }),
      key === "width",
    );
  const presets = unit === "HU" ? Object.entries(PRESETS).map(preset) : [];
  return group(
    "Window",
    h(
      "div",
      { class: "presets" },
      presets,
      button("Auto", () => state.set({ window: null })),
    ),
    h("div", { class: "pair" }, end(`Level (${unit})`, "level"), end(`Width (${unit})`, "width")),
  );
}

function overlayGroup(state, maps) {
  const { overlay } = state;
  const choose = (material) => state.set({ overlay: material ? { material, high: null } : null });
  const choices = [["", "None"], ...maps.channelNames.map((name) => [name, name])];
  const setHigh = (high) => state.set({ overlay: { ...overlay, high } });
  return group(
    "Material overlay",
    select(choices, overlay?.material, choose, { "aria-label": "Material overlay" }),
    overlay &&
      h(
        "div",
        { class: "pair" },
        h("div", { class: "ramp" }, "0"),
        numberField("to (mg/mL)", overlay.high, setHigh, true),
      ),
  );
}

function compareGroup(state, { jobs, choose }) {
  const choices = [["", "None"], ...jobs.map((job) => [job.id, `${jobName(job)} · ${job.method}`])];
  const onChoose = (id) => choose(jobs.find((job) => job.id === id));
  return group("Side by side", select(choices, state.studies[1]?.id, onChoose, { "aria-label": "Side by side with" }));
}
