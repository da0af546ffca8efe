// The value under the cursor. It is read at full resolution, whatever level the picture shows.

import { h, update } from "../lib/dom.js";
import { fixed, number, withUnit } from "../lib/format.js";
import { displayed } from "./window.js";

/** Enough decimals to tell voxels apart. */
export const position = (grid, axis, mm) => fixed(mm, Math.max(1, 1 - Math.floor(Math.log10(grid.voxel[axis]))));

export class Readout {
  element = h("output", { class: "corner lower", "aria-live": "off" });
  #reading = new AbortController();
  #asked = "";

  /** Shows the values of `layers` at `point`. Old ones are dimmed until the new ones are there. */
  async show(layers, point) {
    const grid = layers[0]?.image.levels[0];
    const centre =
      grid && point.every((mm, axis) => grid.holds(axis, mm)) && point.map((mm, axis) => grid.snap(axis, mm));
    const asked = `${centre} ${layers.map(({ image, channels }) => [image.name, channels])}`;
    if (asked === this.#asked) return;
    this.#asked = asked;
    this.#reading.abort();
    const { signal } = (this.#reading = new AbortController());
    this.element.ariaBusy = true;
    const lines = centre
      ? await Promise.all(layers.map((layer) => values(layer, centre, signal))).catch(() => null)
      : [];
    if (signal.aborted) return;
    if (!lines) this.#asked = "";
    const place = centre && centre.map((mm, axis) => `${"zyx"[axis]} ${position(grid, axis, mm)}`);
    update(
      this.element,
      lines?.map((parts) => h("b", {}, unbroken(parts))),
      place && h("span", {}, unbroken(place.with(2, `${place[2]} mm`))),
    );
    this.element.ariaBusy = false;
  }
}

/** A narrow pane may break a line between these parts, but never inside one. */
const unbroken = (parts) => parts.map((part, index) => [index > 0 && "  ", h("span", { class: "unbroken" }, part)]);

async function values({ image, channels }, point, signal) {
  const found = await Promise.all(channels.map((channel) => image.valueAt(channel, point, signal)));
  const each = (describe) => found.map((value, index) => describe(value, channels[index]));
  if (image.inAmounts) return each((value, channel) => `${image.channelNames[channel]} ${fixed(value, 1)} mg/mL`);
  const colour = (text, index) => (found.length > 1 ? `${"RGB"[index]} ${text}` : text);
  const hu = image.water && each((value, channel) => `${fixed(displayed(value, image.water[channel]))} HU`).map(colour);
  const stored = each((value) => withUnit(number(value, 4), image.unit)).map(colour);
  return !hu ? stored : found.length > 1 ? hu : [...hu, ...stored];
}
