// The value under the cursor. It is read at full resolution, whatever level the picture shows.

import { h, update } from "../lib/dom.js";
import { fixed, number } from "../lib/format.js";
import { inUnit } from "./window.js";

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
    const place = centre && centre.map((mm, axis) => `${"zyx"[axis]} ${position(grid, axis, mm)}`).join("  ");
    update(
      this.element,
      lines?.map((line) => h("b", {}, line)),
      place && h("span", {}, `${place} mm`),
    );
    this.element.ariaBusy = false;
  }
}

async function values({ image, channels }, point, signal) {
  const found = await Promise.all(channels.map((channel) => image.valueAt(channel, point, signal)));
  if (image.inAmounts) return `${image.channelNames[channels[0]]} ${fixed(found[0], 1)} mg/mL`;
  const hu =
    image.water && `${found.map((value, index) => fixed(inUnit(value, image.water[channels[index]]))).join(" | ")} HU`;
  const stored = `${found.map((value) => number(value, 4)).join(" | ")} /mm`;
  return hu && found.length > 1 ? hu : [hu, stored].filter(Boolean).join("  ");
}
