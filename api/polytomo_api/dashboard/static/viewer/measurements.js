// What the service measures in the ROIs: the same figures as `polytomo measure`.

import { api, jobPath } from "../lib/api.js";
import { NONE, fixed, number, withUnit } from "../lib/format.js";
import { retrying } from "../lib/poll.js";

const ROI = "ROI";

export class Measurements {
  #answers = new Map();
  #queue = Promise.resolve(); // One ROI at a time, so that a job's many ROIs leave connections for the pictures.

  constructor(state, signal) {
    Object.assign(this, { state, signal });
    state.onRetry(() => this.#answers.forEach((answer, key) => answer?.error && this.#answers.delete(key)), signal);
  }

  /** The service's answer, or {error}. One that has not come yet is asked for, and changes the state when it does. */
  of(study, { region }, image = study.result) {
    const json = { rois: { [ROI]: region }, image: image.name || undefined };
    const key = `${study.id} ${JSON.stringify(json)}`;
    if (!this.#answers.has(key)) {
      const { signal } = this;
      this.#answers.set(key, null);
      this.#queue = this.#queue
        .then(() => retrying(signal, () => api(jobPath(study.id, "/measure"), { json, signal, slow: true })))
        .then(({ rois }) => rois[ROI])
        .catch((error) => ({ error }))
        .then((answer) => this.#answers.set(key, answer))
        .then(() => signal.aborted || this.state.set({}));
    }
    return this.#answers.get(key);
  }

  /** An ROI's mean and standard deviation in one channel of an image, as text. */
  inChannel(study, roi, image, channel) {
    const { mean, std, hu, snr } = this.of(study, roi, image) ?? {};
    if (!mean) return { stored: NONE, hu: NONE, snr: NONE };
    return {
      stored: `${number(mean[channel], 4)} ± ${number(std[channel], 2)}`,
      hu: hu ? `${fixed(hu.mean[channel])} ± ${fixed(hu.std[channel])}` : NONE,
      snr: number(snr[channel]),
    };
  }

  /** A material's `estimate` with its standard error and the `map`'s mean with its deviation, as text. */
  concentration(study, roi, material) {
    const found = this.of(study, roi)?.materials?.[material];
    return {
      estimate: withError(found?.estimate, found?.standard_error),
      map: withError(found?.mean, found?.std),
    };
  }

  /**
   * The figure that goes with the picture on show, for beside the ROI's outline; empty if there is none. On a map it is
   * the estimate with its standard error, if the result has one.
   */
  caption(study, roi) {
    const { blend, unit } = this.state;
    const shown = this.state.shownIn(study);
    if (!shown || blend) return "";
    const { image, channels } = shown;
    if (image === study.maps) {
      if (!this.of(study, roi)) return "";
      const { estimate } = this.concentration(study, roi, image.channelNames[channels[0]]);
      if (estimate !== NONE) return `${withUnit(estimate, unit)}${estimate.includes("±") ? " (SE)" : ""}`;
    }
    const figures = this.inChannel(study, roi, image, channels[0]);
    const figure = unit === "HU" ? figures.hu : figures.stored;
    return figure === NONE ? "" : `${withUnit(figure, unit)} (SD)`;
  }
}

/** A value and its error, both to the error's second digit. */
function withError(value, error) {
  if (!Number.isFinite(value)) return NONE;
  if (!Number.isFinite(error)) return number(value);
  const places = error > 0 ? Math.min(Math.max(1 - Math.floor(Math.log10(error)), 0), 3) : 1;
  return `${fixed(value, places)} ± ${fixed(error, places)}`;
}
