// Choosing a scan: a zip that is dropped or chosen, or one that the service has already.

import { api, pathOf } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { datasetName, percent } from "../lib/format.js";
import { keepFresh, retrying } from "../lib/poll.js";
import { bar, button, failure, fileInput, warning } from "../lib/widgets.js";
import { EarlierScans, describeScan } from "./earlier.js";
import { uploadScan } from "./upload.js";

/** It outlives the page that shows it, and so does its upload. It sends "change" whenever its view would change. */
export class ScanPicker extends EventTarget {
  scanId; // of the scan that is chosen, or that `find` is to choose
  chosen = null;
  upload = null; // the `file`, the `fraction` sent, any `trouble`, and the means to `stop`
  #error = null;

  /** `refusal(dataset)` says why a scan cannot be chosen here, if it cannot. */
  constructor(owner, scanId, refusal = () => null) {
    super();
    Object.assign(this, { owner, scanId, refusal });
    this.earlier = new EarlierScans(this);
    addEventListener("beforeunload", (event) => this.upload && event.preventDefault());
  }

  changed() {
    this.dispatchEvent(new Event("change"));
  }

  /** Takes this dataset or none, and gives up any upload. */
  choose(dataset, error = null) {
    this.upload?.stop.abort();
    const refusal = dataset && this.refusal(dataset);
    this.upload = null;
    this.chosen = refusal ? null : dataset;
    this.scanId = this.chosen?.id;
    this.#error = refusal ? new Error(`${datasetName(dataset.id, dataset.name)}: ${refusal}`) : error;
    this.changed();
  }

  /** Chooses the scan of this id, if it is still there. A scan that is on its way or is chosen meanwhile wins. */
  async find(id) {
    if (this.upload) return this.changed();
    this.scanId = id;
    if (this.chosen?.id !== id) this.chosen = null;
    this.changed();
    if (!id) return;
    const ask = () => api(pathOf("datasets", id), { owner: this.owner });
    const outcome = await retrying(undefined, ask).catch((error) => error);
    if (this.scanId !== id || outcome.status === 401) return;
    if (!(outcome instanceof Error)) return this.choose(outcome);
    const deleted = new Error("The scan has been deleted. Upload it again, or choose another.");
    this.choose(null, outcome.status === 404 ? deleted : outcome);
  }

  /** Keeps the list of earlier scans current until `signal` ends the visit. */
  show(signal) {
    this.earlier.refresh();
    keepFresh(signal, async () => this.chosen || this.upload || this.earlier.refresh());
  }

  async #send(file) {
    this.choose(null);
    const upload = (this.upload = { file, fraction: 0, trouble: null, stop: new AbortController() });
    const report = (news) => {
      Object.assign(upload, news);
      this.changed();
    };
    report({});
    const outcome = await uploadScan(file, this.owner, upload.stop.signal, report).then(
      (dataset) => [dataset],
      (error) => [null, error],
    );
    if (this.upload !== upload) return;
    this.choose(...outcome);
    this.earlier.refresh();
  }

  view() {
    const { chosen, upload } = this;
    if (upload) return uploading(upload, () => this.choose(null));
    if (chosen) return ready(chosen, () => this.choose(null));
    return [dropZone((file) => this.#send(file)), this.#error && failure(this.#error), this.earlier.view()];
  }
}

function uploading({ file, fraction, trouble }, stop) {
  const words = fraction < 1 ? `Uploading ${file.name}: ${percent(fraction)}` : `Checking ${file.name}…`;
  const progress = h("div", { class: "progress", role: "status" }, bar(fraction, "Upload"), h("span", {}, words));
  return [
    h("div", { class: "beside", "data-key": "upload" }, progress, button("Stop", stop)),
    trouble && warning(`${trouble.message} The upload will go on by itself.`),
  ];
}

function ready(dataset, change) {
  const words = `${datasetName(dataset.id, dataset.name)} is ready: ${describeScan(dataset)}.`;
  const notice = h("p", { class: "notice ready", role: "status" }, words);
  return [
    h("div", { class: "beside", "data-key": "ready" }, notice, button("Choose another", change)),
    dataset.warnings.map(warning),
  ];
}

function dropZone(onFile) {
  function ondrop(event) {
    event.preventDefault();
    event.currentTarget.classList.toggle("over", event.type === "dragover");
    if (event.type === "drop" && event.dataTransfer.files[0]) onFile(event.dataTransfer.files[0]);
  }
  return h(
    "label",
    { class: "drop file", ondrop, ondragover: ondrop, ondragleave: ondrop },
    fileInput(".zip", onFile),
    h("strong", {}, "Drop a zipped scan here"),
    h("span", { class: "muted" }, "or choose a file"),
  );
}
