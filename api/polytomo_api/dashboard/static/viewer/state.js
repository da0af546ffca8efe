// What all panes of a viewer share. Positions are [z, y, x] in mm, so jobs on different grids line up.

import { IN_PLANE, clamp } from "../zarr/level.js";
import { Measurements } from "./measurements.js";

const MOST_ZOOM = 64;

export class ViewState extends EventTarget {
  constructor(study, signal) {
    super();
    this.studies = [study];
    this.grid = study.result.levels[0];
    this.point = this.grid.middle.map((mm, axis) => this.grid.snap(axis, mm));
    this.centre = this.grid.middle;
    this.zoom = 1;
    this.axis = 0;
    this.thick = study.finished && this.grid.shape[0] > 1; // a preview is a few slices, far apart
    this.allAxes = this.thick;
    this.tool = "point";
    this.imageName = "";
    this.channel = 0;
    this.blend = null; // the channels shown as red, green and blue
    this.window = null; // {level, width} in `unit`; null until the picture has suggested one
    this.overlay = null; // {material, high} in mg/mL
    this.gains = null; // of the blend's channels, where there are no HU
    this.probe = null; // gives the point under the pointer, while there is one
    this.wanted = null; // the job last asked for side by side
    this.rois = [];
    this.measurements = new Measurements(this, signal);
    this.draft = null; // the ROI that is being drawn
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

  onChange(listener, signal) {
    this.addEventListener("change", listener, { signal });
  }

  get image() {
    return this.studies[0].image(this.imageName);
  }

  /** HU only if every job on show has them, since the window is shared. */
  get unit() {
    if (this.image.inAmounts) return "mg/mL";
    return this.studies.every((study) => (study.image(this.imageName) ?? this.image).water) ? "HU" : "1/mm";
  }

  /** Another job's channel for the same bin or material; -1 if it has none. */
  channelIn(image, channel = this.channel) {
    return image.channelKeys.indexOf(this.image.channelKeys[channel]);
  }

  /** A window in HU suits every bin; any other is found anew. */
  chooseChannel(channel) {
    channel = clamp(channel, 0, this.image.channelNames.length - 1);
    if (channel !== this.channel) this.set({ channel, window: this.unit === "HU" ? this.window : null });
  }

  step(axis, voxels) {
    this.set({ point: this.point.with(axis, this.grid.snap(axis, this.point[axis], voxels)) });
  }

  moveTo(point) {
    this.set({ point: point.map((mm, axis) => this.grid.snap(axis, mm)) });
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

  /** An ROI is centred on a voxel and no smaller than one, so it is never empty. */
  addRoi(center_mm, radius_mm) {
    let number = this.rois.length + 1;
    while (this.rois.some(({ name }) => name === `ROI ${number}`)) number++;
    const radius = Number(Math.max(radius_mm, Math.min(...this.grid.voxel)).toPrecision(3));
    this.set({ draft: null, rois: [...this.rois, { name: `ROI ${number}`, center_mm, radius_mm: radius }] });
  }
}
