// The state of the Submit form. It is kept while the user visits other pages, signs in again or reloads.

import { api, everyItem, jobPath } from "../lib/api.js";
import { jobName } from "../lib/format.js";
import { keepFresh, retrying } from "../lib/poll.js";
import { randomKey } from "../lib/session.js";
import { ScanPicker } from "../scans/picker.js";
import { blamedField } from "./blame.js";
import { draftOf, emptyDraft, optionsOf } from "./draft.js";
import { refusalCodes } from "./options.js";
import { boundTo, fittedTo } from "./scan-bound.js";
import { rulesOf } from "./values.js";

const slabRefusal = (scan) => (scan.stacks ? "A slab scan is for a calibration, and cannot be reconstructed." : null);

/** Sends "change" whenever its view would change. */
export class JobForm extends EventTarget {
  offers = null; // the service's `methods`, `calibrations` and `destinations`
  offersError = null;
  problems = {};
  error = null; // why the last attempt to submit failed
  blamed = null; // the field that this error is about
  sending = false;
  aside = []; // each `draft` that an earlier job's options displaced, with its `scan`
  #key; // new for each job that is made

  constructor(owner) {
    super();
    this.storageKey = `polytomo_form ${owner}`;
    const stored = JSON.parse(sessionStorage.getItem(this.storageKey));
    this.picker = new ScanPicker(owner, stored?.scan, slabRefusal);
    this.draft = { ...emptyDraft(), ...stored?.draft };
    this.aside = stored?.aside ?? [];
    this.#key = stored?.key ?? randomKey();
    // A refusal was of one scan, so it goes with that scan.
    this.picker.addEventListener("change", () => this.set({ error: this.picker.chosen && this.error }));
  }

  set(changes) {
    Object.assign(this, changes);
    const scan = this.picker.scanId;
    this.draft = fittedTo(this.draft, scan);
    sessionStorage.setItem(
      this.storageKey,
      JSON.stringify({ draft: this.draft, scan, aside: this.aside, key: this.#key }),
    );
    this.dispatchEvent(new Event("change"));
  }

  /** A problem is shown from the attempt to submit until it is mended. */
  edit(changes) {
    this.draft = { ...this.draft, ...changes, edited: true };
    const remaining = Object.entries(this.#read().problems).filter(([name]) => name in this.problems);
    this.set({ problems: Object.fromEntries(remaining) });
  }

  /** Adds the codes of refusals to those that the job accepts. */
  accept(codes) {
    const { typed } = this.draft;
    this.error = null;
    this.edit({ typed: { ...typed, accept: [typed.accept?.trim(), ...codes].filter(Boolean).join(", ") } });
  }

  /** What is wrong with a field, as the form or the service has found. */
  problem(name) {
    return this.problems[name] ?? (this.blamed === name ? this.error?.message : undefined);
  }

  clear() {
    this.picker.choose(null);
    this.set({ draft: emptyDraft(), problems: {}, error: null });
  }

  /** Fills the form with what was last set aside. */
  bringBack() {
    const { draft, scan } = this.aside.pop();
    this.aside.unshift(...this.#worthKeeping());
    return this.#fill(draft, scan);
  }

  #worthKeeping() {
    return this.draft.edited ? [{ draft: this.draft, scan: this.picker.scanId }] : [];
  }

  #fill(draft, scan) {
    Object.assign(this, { draft, problems: {}, error: null });
    return this.picker.find(scan);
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

  /** Asks the service what it offers, until `signal` ends the visit. With a job's id, takes that job's options. */
  async open(signal, jobId, accepted) {
    const get = (path) => retrying(signal, () => api(path, { signal }));
    const calibrations = () => retrying(signal, () => everyItem("calibrations", signal));
    try {
      const [methods, destinations, known, job] = await Promise.all([
        get("methods"),
        get("destinations"),
        calibrations(),
        jobId && get(jobPath(jobId)),
      ]);
      this.offers = { methods: methods.items, destinations: destinations.items, calibrations: known };
      await (job ? this.#takeOptions(job, accepted, get) : this.picker.find(this.picker.scanId));
      this.set({ offersError: null });
      keepFresh(signal, async () => this.set({ offers: { ...this.offers, calibrations: await calibrations() } }));
    } catch (error) {
      if (!signal.aborted) this.set({ offersError: error });
    }
  }

  async #takeOptions(job, accepted, get) {
    // A job whose result is damaged must be submitted again, so that is no reason to stop.
    const result = job.state === "succeeded" ? await get(jobPath(job.id, "/result/zarr.json")).catch(() => null) : null;
    const options = { ...job.options, accept: [...new Set([...(job.options.accept ?? []), ...accepted])] };
    const draft = draftOf({ ...job, options }, this.rules(job.method), result?.attributes.polytomo.provenance);
    this.aside.push(...this.#worthKeeping());
    await this.#fill({ ...boundTo(draft, job.dataset), origin: jobName(job) }, job.dataset);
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
      this.#key = randomKey();
      this.clear();
      if (this.aside.length) this.bringBack();
      return job;
    } catch (error) {
      const advice = "Press Reconstruct again: the job will not be made twice.";
      this.error = error.unreached ? new Error(`${error.message} ${advice}`) : error;
      this.blamed =
        error.temporary || refusalCodes(error.detail).length ? null : blamedField(error.detail ?? "", this.draft);
      return null;
    } finally {
      this.set({ sending: false });
    }
  }

  /** Sending the same form again after a lost answer, also after a reload, finds the same job. */
  #keyFor(json) {
    const fnv = (hash, byte) => Math.imul(hash ^ byte, 0x01000193) >>> 0;
    return `${this.#key}-${new TextEncoder().encode(JSON.stringify(json)).reduce(fnv, 0x811c9dc5)}`;
  }
}
