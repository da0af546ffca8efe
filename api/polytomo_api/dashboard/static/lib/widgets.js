// The small parts that every page is made of.

import { h } from "./dom.js";
import { percent } from "./format.js";

export const badge = (state) => h("span", { class: `badge ${state}` }, state);
export const placeholder = (...text) => h("p", { class: "placeholder" }, text);
export const loading = () => h("p", { class: "placeholder", role: "status" }, "Loading…");
export const failure = (error) => h("p", { class: "notice error", role: "alert" }, error.message);
export const warning = (text) => h("p", { class: "notice warning" }, text);
export const card = (title, ...body) => h("section", { class: "card", "data-key": title }, h("h2", {}, title), body);
export const bar = (fraction, label) => h("progress", { value: fraction, "aria-label": label }, percent(fraction));

export function heading(title, ...beside) {
  document.title = `${title} · Polytomo`;
  return h("div", { class: "heading" }, h("h1", {}, title), beside);
}

export const field = (label, control, hint) =>
  h("label", { class: "field" }, h("span", {}, label), control, hint && h("small", {}, hint));

/** `choices` are [value, text] pairs. */
export function select(choices, chosen, onChoose, attributes = {}) {
  const options = choices.map(([value, text]) => h("option", { value, selected: `${value}` === `${chosen}` }, text));
  const onchange = ({ target }) => onChoose?.(choices[target.selectedIndex][0]);
  return h("select", { ...attributes, onchange }, options);
}

/** Buttons of which one is pressed. */
export function segments(label, choices, chosen, onChoose) {
  const button = ([value, text]) =>
    h("button", { type: "button", "aria-pressed": `${value === chosen}`, onclick: () => onChoose(value) }, text);
  return h("div", { class: "segments", role: "group", "aria-label": label }, choices.map(button));
}

/** `columns` maps each title to a function of the row. A title that starts with # heads a column of numbers. */
export function table(rows, columns, key) {
  const entries = Object.entries(columns).filter(([, cell]) => cell);
  const kind = (title) => ({ class: title.startsWith("#") && "number" });
  const line = (row, index) =>
    h(
      "tr",
      { "data-key": key?.(row) },
      entries.map(([title, cell]) => h("td", kind(title), cell(row, index))),
    );
  const head = h(
    "tr",
    {},
    entries.map(([title]) => h("th", kind(title), title.replace("#", ""))),
  );
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, head), h("tbody", {}, rows.map(line))));
}

/** Names with their values; those without one are left out. */
export function facts(pairs) {
  const known = Object.entries(pairs).filter(([, value]) => value || value === 0);
  return h(
    "dl",
    { class: "facts" },
    known.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
  );
}

/** Resolves to whether the user chose `action`. Without an action, it only tells. */
export function ask(title, text, action) {
  const button = (label, value, kind) => h("button", { class: kind, onclick: () => dialog.close(value) }, label);
  const buttons = [button(action ? "Back" : "Close", ""), action && button(action, "yes", "danger")];
  const body = [h("h2", {}, title), h("p", {}, text), h("div", { class: "actions" }, buttons)];
  const dialog = document.body.appendChild(h("dialog", { "aria-label": title }, body));
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}
