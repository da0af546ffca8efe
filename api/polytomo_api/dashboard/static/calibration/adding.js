// The state of adding a calibration: from a file, or by fitting one to a scan. It outlasts other pages and a reload.

import { api, withQuery } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { readJsonObject } from "../lib/files.js";
import { count } from "../lib/format.js";
import { button, card, failure, field, fileButton, muted } from "../lib/widgets.js";
import { ScanPicker } from "../scans/picker.js";

const MOST_NAME_LENGTH = 200;

/** Sends "change" whenever its view would change, and "added" with each new calibration. */
export class Adding extends EventTarget {
  name = "";
  vials = null; // the `file`'s name and its `content`
  busy = false;
  errors = {}; // of the `upload` and of the `fit`

  constructor(owner) {
    super();
    this.storageKey = `polytomo_calibration_form ${owner}`;
    const { scan, ...typed } = JSON.parse(sessionStorage.getItem(this.storageKey)) ?? {};
    Object.assign(this, typed);
    this.picker = new ScanPicker(owner, scan);
    this.picker.addEventListener("change", () => this.set({}));
  }

  set(changes) {
    Object.assign(this, changes);
    const { name, vials, picker } = this;
    sessionStorage.setItem(this.storageKey, JSON.stringify({ name, vials, scan: picker.scanId }));
    this.dispatchEvent(new Event("change"));
  }

  async #add(way, send) {
    if (this.busy) return;
    this.set({ busy: true, errors: {} });
    try {
      this.dispatchEvent(new CustomEvent("added", { detail: await send() }));
    } catch (error) {
      this.errors = { [way]: error };
    }
    this.set({ busy: false });
  }

  #upload(file) {
    const path = withQuery("calibrations", { name: file.name.slice(0, MOST_NAME_LENGTH) });
    const headers = { "Content-Type": "application/octet-stream" };
    return this.#add("upload", () => api(path, { method: "POST", body: file, headers, slow: true }));
  }

  #fit() {
    const scan = this.picker.chosen;
    const json = {
      dataset: scan.id,
      name: this.name.trim() || scan.name,
      vials: scan.stacks ? null : this.vials.content,
    };
    return this.#add("fit", async () => {
      const calibration = await api("calibrations", { json });
      Object.assign(this, { name: "", vials: null });
      this.picker.choose(null);
      return calibration;
    });
  }

  view() {
    const { errors, busy, picker } = this;
    const upload = fileButton(busy ? "Sending…" : "Upload a calibration", null, (file) => this.#upload(file));
    return [
      card(
        "From a file",
        h(
          "div",
          { class: "beside" },
          muted("A file that ", h("code", {}, "polytomo calibrate"), " has written."),
          upload,
        ),
        errors.upload && failure(errors.upload),
      ),
      card(
        "Fit one to a scan",
        muted("A scan of slabs, or of a phantom with vials of known concentration. A worker makes the fit."),
        picker.view(),
        picker.chosen && this.#fitting(picker.chosen),
        errors.fit && failure(errors.fit),
      ),
    ];
  }

  #fitting(scan) {
    const oninput = ({ target }) => this.set({ name: target.value });
    const name = h("input", { value: this.name, placeholder: scan.name, maxlength: MOST_NAME_LENGTH, oninput });
    const disabled = this.busy || !(scan.stacks || this.vials);
    return [
      h("div", { class: "fields", "data-key": "fit" }, field("Name", name), !scan.stacks && this.#vialsField()),
      h(
        "div",
        { class: "actions", "data-key": "start" },
        button("Fit", () => this.#fit(), { class: "primary", disabled }),
      ),
    ];
  }

  #vialsField() {
    const load = (file) =>
      readJsonObject(file).then(
        (content) => this.set({ vials: { file: file.name, content }, errors: {} }),
        (error) => this.set({ vials: null, errors: { fit: error } }),
      );
    const { file, content } = this.vials ?? {};
    const note = file ? `${file}: ${count(Object.keys(content).length, "vial")}` : "Each vial's ROI and its mg_ml";
    const choose = fileButton("Load a JSON file", ".json", load, "Vials");
    return h("div", { class: "field", "data-key": "Vials" }, h("span", {}, "Vials"), choose, h("small", {}, note));
  }
}
