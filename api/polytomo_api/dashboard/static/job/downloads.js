// A result's images in each format.

import { jobPath, withQuery } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { downloadLink } from "../lib/download.js";
import { card, muted, table } from "../lib/widgets.js";

const FORMATS = { dicom: "DICOM", nifti: "NIfTI", tiff: "OME-TIFF" };

export function downloadsCard(study) {
  const link = (route, text) => downloadLink(jobPath(study.id, route), text);
  function links(image) {
    const formats = Object.entries(FORMATS).filter(
      ([format]) => format !== "dicom" || image.unit === "1/mm" || image.inAmounts,
    );
    const exports = formats.map(([format, text]) =>
      link(withQuery("/export.zip", { format, image: image.name }), text),
    );
    return h("div", { class: "actions" }, image === study.result && link("/result.zip", "OME-Zarr"), exports);
  }
  const together = study.maps && link("/export.zip?format=dicom&image=all", "The whole study as DICOM");
  const note = study.result.water
    ? "DICOM is in HU, and in mg/mL for material maps."
    : "This result has no HU scale, so DICOM holds its attenuation in 1/mm.";
  return card(
    "Downloads",
    table(study.images, { Image: (image) => image.title, "#Formats": links }),
    together && h("div", { class: "actions" }, together),
    muted(`OME-Zarr holds the whole result. ${note}`),
  );
}
