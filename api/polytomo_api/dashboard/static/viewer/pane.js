// One job's slice across one axis.

import { h, update } from "../lib/dom.js";
import { retrying } from "../lib/poll.js";
import { failure } from "../lib/widgets.js";
import { Camera } from "./camera.js";
import { captions } from "./captions.js";
import { listen } from "./gestures.js";
import { drawLayer, frame, read, wantedLayers } from "./layers.js";
import { drawMarks } from "./marks.js";
import { Readout } from "./readout.js";

const COARSE_AFTER_MS = 120;

export class Pane {
  #layers = [];
  #asked = null;
  #loading = new AbortController();
  #readout = new Readout();
  #error = null;
  #due = false;

  /** The `main` pane of a job also names the job, the bin and the window. */
  constructor(state, study, axis, main, signal) {
    Object.assign(this, { state, study, axis, main, signal });
    const plane = study.orientation.planes[axis];
    this.canvas = h("canvas", {
      tabindex: 0,
      role: "application",
      "aria-label": `${plane} slice of ${state.nameOf(study)}`,
    });
    this.notes = h("div");
    const oninput = () => state.moveTo(state.point.with(axis, state.grid.mm(axis, this.slider.valueAsNumber)));
    const last = state.grid.shape[axis] - 1;
    this.slider = h("input", {
      type: "range",
      max: last,
      hidden: !last,
      "aria-label": `${plane} slice`,
      oninput,
    });
    const picture = h("div", { class: "picture" }, this.canvas, this.notes, main && this.#readout.element);
    this.element = h("figure", { class: main ? "pane main" : "pane", "aria-busy": "true" }, picture, this.slider);
    listen(this, state);
    const resizing = new ResizeObserver(() => this.#schedule());
    resizing.observe(this.canvas);
    state.onChange(() => this.#schedule(), signal);
    state.onRetry(() => this.#error && (this.#asked = null), signal);
    state.addEventListener("probe", () => this.#showValue(), { signal });
    signal.addEventListener("abort", () => resizing.disconnect());
  }

  get camera() {
    return new Camera(this.state, this.axis, this.canvas.clientWidth, this.canvas.clientHeight);
  }

  hover(pointer) {
    this.state.setProbe(pointer && (() => this.camera.toPoint(...pointer)));
  }

  #showValue() {
    if (this.main) this.#readout.show(wantedLayers(this.state, this.study), this.state.probe?.() ?? this.state.point);
  }

  #schedule() {
    this.element.ariaBusy = true;
    if (this.#due) return;
    this.#due = true;
    requestAnimationFrame(() => {
      this.#due = false;
      if (this.signal.aborted || !this.canvas.clientWidth || !this.canvas.clientHeight) return;
      this.#load();
      this.#draw();
      this.#showValue();
    });
  }

  /** Reads what is in view. If that takes a while, the smallest level stands in. */
  async #load() {
    const { camera } = this;
    const wanted = wantedLayers(this.state, this.study);
    const sharp = wanted.map((layer) => frame(layer, camera, false));
    const asked = JSON.stringify(
      sharp.map(({ image, level, channels, voxels }) => [image.name, level.path, channels, voxels]),
    );
    if (asked === this.#asked) return;
    [this.#asked, this.#error] = [asked, null];
    this.element.classList.add("stale");
    this.#loading.abort();
    const mine = (this.#loading = new AbortController());
    const signal = AbortSignal.any([mine.signal, this.signal]);
    const show = async (layers) => {
      const found = await retrying(signal, () => Promise.all(layers.map((layer) => read(layer, signal))));
      if (signal.aborted) return;
      [this.#layers, this.#error] = [found, null];
      this.element.classList.remove("stale");
      this.#draw();
    };
    setTimeout(() => show(wanted.map((layer) => frame(layer, camera, true))).catch(() => {}), COARSE_AFTER_MS);
    await show(sharp).catch((error) => signal.aborted || ([this.#layers, this.#error] = [[], error]));
    mine.abort();
    this.#draw();
  }

  #draw() {
    const { canvas, camera, state } = this;
    const settled = this.#loading.signal.aborted;
    [canvas.width, canvas.height] = [camera.width, camera.height].map((size) => Math.round(size * devicePixelRatio));
    const context = canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    for (const layer of this.#layers) drawLayer(context, layer, camera, state);
    const em = parseFloat(getComputedStyle(canvas).fontSize);
    drawMarks(context, camera, state, this.study, em);
    canvas.dataset.tool = state.tool;
    this.slider.value = state.grid.index(this.axis, camera.depth);
    this.element.ariaBusy = !settled || this.#due || !(state.ranges || state.scaleError);
    update(this.notes, captions(this, this.#layers), settled && this.#trouble());
  }

  #trouble() {
    const [layer] = this.#layers;
    const error = this.#error ?? this.state.scaleError;
    const absent = layer
      ? !layer.planes[0].length && "This place is outside the volume."
      : "This job has no such image or bin.";
    const words = error ? failure(error, () => this.state.retry()) : absent;
    return words && h("div", { class: "trouble", "data-key": "trouble" }, words);
  }
}
