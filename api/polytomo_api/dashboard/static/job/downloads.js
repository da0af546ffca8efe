// Plain links, so that the browser streams even a very large result to the disk.

import { address, jobPath, lendToken } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { card, table } from "../lib/widgets.js";

const FORMATS = { dicom: "DICOM", nifti: "NIfTI", tiff: "OME-TIFF" };

export function downloadsCard(study) {
  const lend = () => lendToken();
  const link = (route, text) =>
    h(
      "a",
      { class: "button", href: address(jobPath(study.id, route)), download: true, onclick: lend, onpointerdown: lend },
      text,
    );
  function links(image) {
    const formats = Object.entries(FORMATS).filter(([format]) => format !== "dicom" || image.water || image.inAmounts);
    const which = image === study.result ? "" : `&image=${encodeURIComponent(image.name)}`;
    const exports = formats.map(([format, text]) => link(`/export.zip?format=${format}${which}`, text));
    return h("div", { class: "actions" }, image === study.result && link("/result.zip", "OME-Zarr"), exports);
  }
  const note = study.result.water
    ? "DICOM is in HU."
    : "DICOM is in HU, which need energies that this scan does not give.";
  return card(
    "Downloads",
    table(study.images, { Image: (image) => image.title, "#Formats": links }),
    h("p", { class: "muted" }, `OME-Zarr holds every image. ${note}`),
  );
}
