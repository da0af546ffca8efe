// What the service measures in the ROIs: the same figures as `polytomo measure`.

import { api, jobPath } from "../lib/api.js";
import { NONE, fixed, number } from "../lib/format.js";
import { retrying } from "../lib/poll.js";

const spread = (mean, std, format) => `${format(mean)} ± ${format(std)}`;

export class Measurements {
  #answers = new Map();

  constructor(state, signal) {
    Object.assign(this, { state, signal });
  }

  /** The service's answer, or {error}. One that has not come yet is asked for, and changes the state when it does. */
  of(study, { center_mm, radius_mm }) {
    const key = `${study.id} ${center_mm} ${radius_mm}`;
    if (!this.#answers.has(key)) {
      this.#answers.set(key, null);
      const json = { rois: { roi: { center_mm, radius_mm } } };
      retrying(this.signal, () => api(jobPath(study.id, "/measure"), { json, signal: this.signal }))
        .then(({ rois }) => rois.roi)
        .catch((error) => ({ error }))
        .then((answer) => this.#answers.set(key, answer))
        .then(() => this.state.set({}));
    }
    return this.#answers.get(key);
  }

  /** The reconstruction's bin that the figures are for: the one on show, or else the first. */
  get channel() {
    return this.state.imageName ? 0 : this.state.channel;
  }

  /** The ROI's figures in that bin, as text. */
  inBin(study, roi) {
    const found = this.of(study, roi);
    const at = study.result.channelKeys.indexOf(this.state.studies[0].result.channelKeys[this.channel]);
    if (!found?.mean || at < 0) return { stored: NONE, hu: NONE, snr: NONE };
    return {
      stored: `${number(found.mean[at], 4)} ± ${number(found.std[at], 2)}`,
      hu: found.hu ? spread(found.hu.mean[at], found.hu.std[at], fixed) : NONE,
      snr: number(found.snr[at]),
    };
  }

  amount(study, roi, material) {
    const found = this.of(study, roi)?.materials?.[material];
    return found ? spread(found.mean, found.std, (value) => fixed(value, 1)) : NONE;
  }

  /** The figure that goes with the picture on show, for beside the ROI's circle; none if there is no such figure. */
  caption(study, roi) {
    const { image, imageName, channel, blend, unit } = this.state;
    if (blend || (imageName && !image.inAmounts)) return "";
    const figure = image.inAmounts
      ? this.amount(study, roi, image.channelNames[channel])
      : this.inBin(study, roi)[unit === "HU" ? "hu" : "stored"];
    return figure === NONE ? "" : `${figure} ${unit.replace("1/", "/")}`;
  }
}
