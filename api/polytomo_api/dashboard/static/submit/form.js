// The state of the Submit form. It is kept while the user visits other pages, signs in again or reloads.

import { api, everyItem, jobPath, pathOf, unlessAbsent } from "../lib/api.js";
import { jobName } from "../lib/format.js";
import { retrying } from "../lib/poll.js";
import { randomKey } from "../lib/session.js";
import { ScanPicker } from "../scans/picker.js";
import { draftOf, emptyDraft, optionsOf } from "./draft.js";
import { rulesOf } from "./values.js";

const slabRefusal = (scan) => (scan.stacks ? "A slab scan is for a calibration, and cannot be reconstructed." : null);

/** Sends "change" whenever its view would change. */
export class JobForm extends EventTarget {
  offers = null; // the service's `methods`, `calibrations` and `destinations`
  offersError = null;
  origin = null; // the job whose options were taken
  problems = {};
  error = null;
  sending = false;
  #storedScan;
  #sent = null;

  constructor(owner) {
    super();
    this.storageKey = `polytomo_form ${owner}`;
    this.picker = new ScanPicker(owner, slabRefusal);
    // A refusal was of one scan, so it goes with that scan.
    this.picker.addEventListener("change", () => this.set({ error: this.picker.chosen && this.error }));
    const stored = JSON.parse(sessionStorage.getItem(this.storageKey));
    this.draft = { ...emptyDraft(), ...stored?.draft };
    this.#storedScan = stored?.scan;
  }

  set(changes) {
    Object.assign(this, changes);
    const scan = this.picker.chosen?.id ?? this.#storedScan;
    sessionStorage.setItem(this.storageKey, JSON.stringify({ draft: this.draft, scan }));
    this.dispatchEvent(new Event("change"));
  }

  /** A problem is shown from the attempt to submit until it is mended. */
  edit(changes) {
    this.draft = { ...this.draft, ...changes };
    const remaining = Object.entries(this.#read().problems).filter(([name]) => name in this.problems);
    this.set({ problems: Object.fromEntries(remaining) });
  }

  clear() {
    this.picker.choose(null);
    this.set({ draft: emptyDraft(), origin: null, problems: {}, error: null });
  }

  method(name = this.draft.method) {
    return this.offers?.methods.find((method) => method.name === name);
  }

  rules(name) {
    return rulesOf(this.method(name)?.params);
  }

  get defaultLabel() {
    return this.picker.chosen?.name?.replace(/(\.zarr)?(\.zip)?$/i, "") ?? "";
  }

  /** Asks the service what it offers now. With a job's id, the form then takes that job's options. */
  async open(signal, jobId) {
    const get = (path) => retrying(signal, () => api(path, { signal }));
    this.picker.earlier.refresh();
    try {
      const [methods, destinations, calibrations, job] = await Promise.all([
        get("methods"),
        get("destinations"),
        retrying(signal, () => everyItem("calibrations", signal)),
        jobId && get(jobPath(jobId)),
      ]);
      this.offers = { methods: methods.items, destinations: destinations.items, calibrations };
      await this.#findScan(job?.dataset ?? this.picker.chosen?.id ?? this.#storedScan, get);
      if (job) await this.#takeOptions(job, get);
      this.set({ offersError: null, origin: job ? jobName(job) : this.origin });
    } catch (error) {
      if (!signal.aborted) this.set({ offersError: error });
    }
  }

  async #takeOptions(job, get) {
    // A job whose result is damaged must be submitted again, so that is no reason to stop.
    const result = job.state === "succeeded" ? await get(jobPath(job.id, "/result/zarr.json")).catch(() => null) : null;
    const draft = draftOf(job, this.rules(job.method), result?.attributes.polytomo.provenance);
    Object.assign(this, { draft, problems: {}, error: null });
  }

  /** Chooses the scan of this id, if it is still there. A scan that is on its way or was chosen meanwhile wins. */
  async #findScan(id, get) {
    const { picker } = this;
    const before = picker.chosen;
    const scan = id && (await get(pathOf("datasets", id)).catch(unlessAbsent));
    this.#storedScan = undefined;
    if (!id || picker.upload || picker.chosen !== before) return;
    picker.choose(scan, scan ? null : new Error("The scan has been deleted. Upload it again, or choose another."));
  }

  #read() {
    return optionsOf(this.draft, this.rules(), this.picker.chosen);
  }

  /** The new job, or nothing if the form shows why not. */
  async submit() {
    const { options, problems } = this.#read();
    this.set({ problems, error: null });
    if (Object.keys(problems).length || this.sending || !this.picker.chosen) return null;
    const json = { dataset: this.picker.chosen.id, label: this.defaultLabel || undefined, ...options };
    this.set({ sending: true });
    try {
      const job = await api("jobs", { json, headers: { "Idempotency-Key": this.#keyFor(json) } });
      this.#sent = null;
      this.clear();
      return job;
    } catch (error) {
      const advice = "Press Reconstruct again: the job will not be made twice.";
      this.error = error.unreached ? new Error(`${error.message} ${advice}`) : error;
      return null;
    } finally {
      this.set({ sending: false });
    }
  }

  /** Sending the same form again after a lost answer finds the same job. */
  #keyFor(json) {
    const text = JSON.stringify(json);
    if (this.#sent?.text !== text) this.#sent = { text, key: randomKey() };
    return this.#sent.key;
  }
}
