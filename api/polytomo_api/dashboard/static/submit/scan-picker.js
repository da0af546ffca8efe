// The scan to reconstruct: a zip that is dropped or chosen, or one that the service has already.

import { api, upload } from "../lib/api.js";
import { h, update } from "../lib/dom.js";
import { count, megabytes, moment, percent, shortId } from "../lib/format.js";
import { pause, retrying } from "../lib/poll.js";
import { bar, failure, field, select, warning } from "../lib/widgets.js";

/** Calls `onChosen(dataset, name)` when a scan is ready, and with nothing while there is none. */
export function scanPicker(signal, onChosen) {
  const [status, earlier] = [h("div", { class: "stack", role: "status" }), h("div")];
  let attempt = new AbortController();
  let known = [];

  function choose(dataset, name) {
    attempt.abort();
    attempt = new AbortController();
    const warnings = dataset?.warnings.map(warning);
    update(
      status,
      dataset && h("p", { class: "notice ready" }, `${name ?? "The scan"} is ready: ${describe(dataset)}.`),
      warnings,
    );
    showEarlier(dataset?.id);
    onChosen(dataset, name);
  }

  function showEarlier(chosen) {
    const choices = known.map((one) => [one.id, `${shortId(one.id)} · ${moment(one.created)} · ${describe(one)}`]);
    const list = select([["", "Choose…"], ...choices], chosen, (id) => choose(known.find((one) => one.id === id)));
    update(earlier, known.length > 0 && field("Or an earlier scan", list));
  }

  async function send(file) {
    choose();
    const mine = AbortSignal.any([signal, attempt.signal]);
    const show = (fraction) => {
      const words = fraction < 1 ? `Uploading ${file.name}: ${percent(fraction)}` : `Checking ${file.name}…`;
      update(status, h("div", { class: "progress" }, bar(fraction, "Upload"), h("span", {}, words)));
    };
    try {
      show(0);
      choose(await checked(await upload(file, mine, show), mine), file.name);
    } catch (error) {
      if (!mine.aborted) update(status, failure(error));
    }
  }

  retrying(signal, () => api("datasets", { signal })).then(
    ({ items }) => {
      known = items.filter((one) => one.state === "ready");
      showEarlier();
    },
    (error) => update(earlier, failure(error)),
  );
  return h("div", { class: "stack" }, dropZone(send), earlier, status);
}

function dropZone(onFile) {
  const take = (file) => file && onFile(file);
  function onchange({ target }) {
    take(target.files[0]);
    target.value = "";
  }
  const words = [h("strong", {}, "Drop a zipped scan here"), h("span", { class: "muted" }, "or choose a file")];
  const zone = h("label", { class: "drop" }, h("input", { type: "file", accept: ".zip", onchange }), words);
  zone.ondragover =
    zone.ondragleave =
    zone.ondrop =
      (event) => {
        event.preventDefault();
        zone.classList.toggle("over", event.type === "dragover");
        if (event.type === "drop") take(event.dataTransfer.files[0]);
      };
  return zone;
}

async function checked(dataset, signal) {
  while (dataset.state === "checking") {
    await pause(1000);
    dataset = await retrying(signal, () => api(`datasets/${dataset.id}`, { signal }));
  }
  if (dataset.state !== "ready") throw new Error(dataset.error);
  return dataset;
}

function describe({ bins, views, volume, size }) {
  return `${count(bins, "bin")}, ${count(views, "view")}, ${volume.shape.join(" × ")} voxels, ${megabytes(size / 2 ** 20)}`;
}
