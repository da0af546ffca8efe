// The scans that the service has already, to search, page through, choose from and delete.

import { actionButton } from "../lib/action.js";
import { api, pathOf, withQuery } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, datasetName, megabytes, moment, shortId } from "../lib/format.js";
import { retrying } from "../lib/poll.js";
import { button, failure, muted, table } from "../lib/widgets.js";

const PAGE_SIZE = 5;
const TYPING_MS = 200;

export class EarlierScans {
  #search = "";
  #cursors = []; // of the pages after the first, up to the one on show
  #page = null;
  #error = null;
  #loading = new AbortController();
  #typing;

  constructor(picker) {
    this.picker = picker;
  }

  async refresh() {
    this.#loading.abort();
    const { signal } = (this.#loading = new AbortController());
    const query = { state: "ready", limit: PAGE_SIZE, search: this.#search.trim(), cursor: this.#cursors.at(-1) };
    const { owner } = this.picker;
    try {
      this.#page = await retrying(signal, () => api(withQuery("datasets", query), { owner, signal }));
      this.#error = null;
    } catch (error) {
      if (signal.aborted) return;
      this.#error = error;
    }
    if (!this.#error && !this.#page.items.length && this.#cursors.length) this.#turnTo(this.#cursors.slice(0, -1));
    else this.picker.changed();
  }

  #turnTo(cursors) {
    this.#cursors = cursors;
    this.refresh();
  }

  view() {
    if (!this.#error && !this.#search && !this.#page?.items.length) return null;
    const title = h("div", { class: "heading" }, h("h3", {}, "Or an earlier scan"), this.#searchField());
    const body = this.#error ? failure(this.#error, () => this.refresh()) : this.#list();
    return h("div", { class: "stack earlier", "data-key": "earlier" }, title, body);
  }

  #searchField() {
    const oninput = ({ target }) => {
      this.#search = target.value;
      clearTimeout(this.#typing);
      this.#typing = setTimeout(() => this.#turnTo([]), TYPING_MS);
    };
    function onkeydown(event) {
      if (event.key === "Enter") event.preventDefault(); // or it would submit the form around it
    }
    const words = { placeholder: "Part of a name or id", "aria-label": "Find a scan" };
    return h(
      "div",
      { class: "actions" },
      h("input", { type: "search", ...words, value: this.#search, oninput, onkeydown }),
    );
  }

  #list() {
    const { items = [], next } = this.#page ?? {};
    const columns = {
      Name: ({ id, name }) => [
        h("span", { class: "name" }, datasetName(id, name)),
        h("small", { class: "id" }, shortId(id)),
      ],
      Holds: (scan) => h("span", { class: "wrapped" }, describeScan(scan)),
      Uploaded: (scan) => moment(scan.created),
      "#Actions": (scan) => h("div", { class: "actions" }, this.#actions(scan)),
    };
    const newer = this.#cursors.length > 0 && button("Newer", () => this.#turnTo(this.#cursors.slice(0, -1)));
    const older = next && button("Older", () => this.#cursors.includes(next) || this.#turnTo([...this.#cursors, next]));
    return [
      items.length ? table(items, columns, (scan) => scan.id) : muted("No scan matches."),
      newer || older ? h("div", { class: "actions", "data-key": "pager" }, newer, older) : null,
    ];
  }

  #actions(scan) {
    const [name, refusal] = [datasetName(scan.id, scan.name), this.picker.refusal(scan)];
    const remove = () => api(pathOf("datasets", scan.id), { method: "DELETE" }).then(() => this.refresh());
    const warning = "Finished results stay, but no job can run on this scan again. This cannot be undone.";
    const about = { "aria-label": `Use ${name}`, disabled: Boolean(refusal), title: refusal };
    return [
      button("Use", () => this.picker.choose(scan), about),
      actionButton("Delete", { kind: "scan", id: scan.id, name }, remove, warning),
    ];
  }
}

export function describeScan({ bins, views, stacks, volume, size }) {
  const content = stacks ? [count(stacks, "slab stack")] : [count(views, "view"), `${volume.shape.join(" × ")} voxels`];
  return [count(bins, "bin"), ...content, megabytes(size / 2 ** 20)].join(", ");
}
