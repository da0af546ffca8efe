// What all panes of a viewer share. Positions are [z, y, x] in mm, so jobs on different grids line up.

import { shortId } from "../lib/format.js";
import { IN_PLANE, clamp } from "../zarr/level.js";
import { Measurements } from "./measurements.js";

const MOST_ZOOM = 64;

/** What the user has arranged, all of it plain data. */
export const ARRANGED = [
  ...["point", "centre", "zoom", "axis", "allAxes", "tool", "roiShape"],
  ...["imageName", "channel", "blend", "overlaid", "choices", "scales", "besideId"],
];

export class ViewState extends EventTarget {
  constructor(study, signal) {
    super();
    this.studies = [study];
    this.grid = study.result.levels[0];
    this.point = this.grid.middle.map((mm, axis) => this.grid.snap(axis, mm));
    if (study.rois.length) this.moveTo(study.rois[0].region.center_mm);
    this.centre = this.grid.middle;
    this.zoom = 1;
    this.axis = 0;
    this.thick = study.finished && this.grid.shape[0] > 1; // a preview is a few slices, far apart
    this.allAxes = this.thick;
    this.tool = "point";
    this.imageName = "";
    this.channel = 0;
    this.blend = null; // the channels shown as red, green and blue
    this.overlaid = ""; // the material that tints the picture
    this.choices = {}; // the `channel` and the `blend` that each other image had when it was left
    this.scales = {}; // every scale that the user has set or a picture has suggested, by what it is for
    this.besideId = ""; // of the job that is chosen to be shown side by side
    this.scaleError = null; // why the picture could not suggest a scale
    this.probe = null; // gives the point under the pointer, while there is one
    this.rois = study.rois; // each a `name` and a `region`, as in an ROI file
    this.roiShape = "ball";
    this.draft = null; // the region that is being drawn
    this.measurements = new Measurements(this, signal);
  }

  set(changes) {
    Object.assign(this, changes);
    this.dispatchEvent(new Event("change"));
  }

  /** Moving the pointer changes only the readouts, so it has an event of its own. */
  setProbe(probe) {
    this.probe = probe;
    this.dispatchEvent(new Event("probe"));
  }

  /** Repeats every request of the viewer that has failed. */
  retry() {
    this.dispatchEvent(new Event("retry"));
    this.set({ scaleError: null });
  }

  onChange(listener, signal) {
    this.addEventListener("change", listener, { signal });
  }

  onRetry(listener, signal) {
    this.addEventListener("retry", listener, { signal });
  }

  get image() {
    return this.studies[0].image(this.imageName);
  }

  get channels() {
    return this.blend ?? [this.channel];
  }

  /** HU only if every job on show has them, since the window is shared. */
  get unit() {
    const inHu = this.studies.every((study) => (study.image(this.imageName) ?? this.image).water);
    return inHu ? "HU" : this.image.unit;
  }

  /** Whether one window serves all channels on show. Only in HU do the channels of a blend have a common scale. */
  get windowed() {
    return !this.blend || this.unit === "HU";
  }

  /** {level, width} in `unit`, or null until it is known. One window in HU suits every channel that has HU. */
  get window() {
    return this.scales[this.#windowKey] ?? null;
  }

  set window(window) {
    this.scales = { ...this.scales, [this.#windowKey]: window };
  }

  get #windowKey() {
    return this.unit === "HU" ? "HU" : `window ${this.imageName} ${this.channel}`;
  }

  /** The value at which each colour is full, where a blend has no window. Each is null until it is known. */
  get blendTops() {
    return this.channels.map((channel) => this.scales[`top ${this.imageName} ${channel}`] ?? null);
  }

  /** A channel has one scale, also where it is shown in two colours, so only those that change are taken. */
  set blendTops(tops) {
    const before = this.blendTops;
    const changed = [...this.channels.entries()].filter(([index]) => tops[index] !== before[index]);
    const scales = changed.map(([index, channel]) => [`top ${this.imageName} ${channel}`, tops[index]]);
    this.scales = { ...this.scales, ...Object.fromEntries(scales) };
  }

  /** The concentration in mg/mL at which the overlay is full, or null until it is known. */
  get overlayTop() {
    return this.scales[`overlay ${this.overlaid}`] ?? null;
  }

  set overlayTop(top) {
    this.scales = { ...this.scales, [`overlay ${this.overlaid}`]: top };
  }

  /** The values that are shown as black and as full brightness, for each channel on show; null until they are known. */
  get ranges() {
    if (!this.windowed) return this.blendTops.includes(null) ? null : this.blendTops.map((top) => [0, top]);
    const { level, width } = this.window ?? {};
    return this.window && this.channels.map(() => [level - width / 2, level + width / 2]);
  }

  /** The `image` and `channels` of a job that correspond to those on show; null if it has none. */
  shownIn(study) {
    const image = study.image(this.imageName);
    const channels = image?.unit === this.image.unit && this.channels.map((one) => image.counterpart(this.image, one));
    return channels && !channels.includes(-1) ? { image, channels } : null;
  }

  lacksOverlay(study) {
    return Boolean(this.overlaid) && !study.maps?.channelNames.includes(this.overlaid);
  }

  /** A job's name, with its short id where the job beside it has the same one. */
  nameOf(study) {
    const shared = this.studies.some((other) => other !== study && other.name === study.name);
    return shared ? `${study.name} (${shortId(study.id)})` : study.name;
  }

  showBeside(other) {
    this.set({ studies: other ? [this.studies[0], other] : [this.studies[0]], besideId: other?.id ?? "" });
  }

  chooseImage(imageName) {
    const choices = { ...this.choices, [this.imageName]: { channel: this.channel, blend: this.blend } };
    this.set({ imageName, choices, channel: 0, blend: null, ...choices[imageName] });
  }

  chooseChannel(channel) {
    this.set({ channel: clamp(channel, 0, this.image.channelNames.length - 1) });
  }

  step(axis, voxels) {
    this.set({ point: this.point.with(axis, this.grid.snap(axis, this.point[axis], voxels)) });
  }

  moveTo(point) {
    this.set({ point: point.map((mm, axis) => this.grid.snap(axis, mm)) });
  }

  /** Moves the crosshair to a point, and brings it into view in every pane. */
  centreOn(point) {
    this.moveTo(point);
    this.set({ centre: this.zoom === 1 ? this.grid.middle : this.point });
  }

  /** Zooms about a point of the plane that cuts `axis`. */
  zoomBy(factor, axis, about) {
    const zoom = clamp(this.zoom * factor, 1, MOST_ZOOM);
    const towards = (mm, index) => about[index] + ((mm - about[index]) * this.zoom) / zoom;
    const centre = this.centre.map((mm, index) =>
      IN_PLANE[axis].includes(index) ? towards(mm, index) : this.point[index],
    );
    this.set({ zoom, centre: zoom === 1 ? this.grid.middle : centre });
  }

  addRoi(region) {
    if (this.rois.some((roi) => JSON.stringify(roi.region) === JSON.stringify(region)))
      return this.set({ draft: null });
    let number = this.rois.length + 1;
    while (this.rois.some(({ name }) => name === `ROI ${number}`)) number++;
    this.set({ draft: null, rois: [...this.rois, { name: `ROI ${number}`, region }] });
  }
}
