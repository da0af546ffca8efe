// The small parts that every page is made of.

import { h } from "./dom.js";
import { percent } from "./format.js";
import { withNames } from "./names.js";

export const badge = (state) => h("span", { class: `badge ${state}` }, state);
export const placeholder = (...text) => h("p", { class: "placeholder" }, text);
export const loading = () => h("p", { class: "placeholder", role: "status" }, "Loading…");
export const button = (text, onclick, attributes) => h("button", { type: "button", onclick, ...attributes }, text);
export const muted = (...text) => h("p", { class: "muted" }, text);
export const warning = (text) => h("p", { class: "notice warning" }, text);
export const card = (title, ...body) => h("section", { class: "card", "data-key": title }, h("h2", {}, title), body);
export const bar = (fraction, label) => h("progress", { value: fraction, "aria-label": label }, percent(fraction));

/** An error's message, with a button where there is something to `retry`. */
export const failure = (error, retry) =>
  h(
    "p",
    { class: "notice error", role: "alert", "data-key": "failure" },
    withNames(error.message),
    retry && button("Try again", retry),
  );

/** A section that the user unfolds. */
export const folded = (title, open, ...body) =>
  h(
    "details",
    { "data-key": title, open, "data-opened": open },
    h("summary", {}, title),
    h("div", { class: "stack" }, body),
  );

export function heading(title, ...beside) {
  document.title = `${title} · Polytomo`;
  return h("div", { class: "heading" }, h("h1", {}, title), beside);
}

export const problemNote = (problem) => problem && h("small", { class: "problem", role: "alert" }, withNames(problem));

/** A control with its label, and under it what is wrong with its value or else a hint. */
export function field(label, control, hint, problem) {
  if (problem) control.ariaInvalid = true;
  const note = problemNote(problem) || (hint && h("small", {}, hint));
  return h("div", { class: "field", "data-key": label }, h("label", {}, h("span", {}, label), control), note || null);
}

export function fileInput(accept, onFile, label) {
  function onchange({ target }) {
    if (target.files[0]) onFile(target.files[0]);
    target.value = ""; // so that the same file can be chosen again
  }
  return h("input", { type: "file", accept, "aria-label": label, onchange });
}

export const fileButton = (text, accept, onFile, label) =>
  h("label", { class: "button file" }, fileInput(accept, onFile, label), text);

/** `choices` are [value, text] pairs. */
export function select(choices, chosen, onChoose, attributes = {}) {
  const options = choices.map(([value, text]) => h("option", { value, selected: `${value}` === `${chosen}` }, text));
  const onchange = ({ target }) => onChoose?.(choices[target.selectedIndex][0]);
  return h("select", { ...attributes, onchange }, options);
}

/** Buttons of which one is pressed. */
export function segments(label, choices, chosen, onChoose) {
  const segment = ([value, text]) => button(text, () => onChoose(value), { "aria-pressed": `${value === chosen}` });
  return h("div", { class: "segments", role: "group", "aria-label": label }, choices.map(segment));
}

/** `columns` maps each title to a function of the row. A title that starts with # heads a column of numbers. */
export function table(rows, columns, key) {
  const entries = Object.entries(columns).filter(([, cell]) => cell);
  const kind = (title) => ({ class: title.startsWith("#") && "number" });
  const line = (row, index) =>
    h(
      "tr",
      { "data-key": key?.(row) },
      entries.map(([title, cell]) =>
        h("td", { ...kind(title), "data-title": title.replace("#", "") }, cell(row, index)),
      ),
    );
  const head = h(
    "tr",
    {},
    entries.map(([title]) => h("th", kind(title), title.replace("#", ""))),
  );
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, head), h("tbody", {}, rows.map(line))));
}

/** Links through a list that comes in pages, newest first. `linkTo(cursor)` gives a page's address. */
export function pager(cursor, next, linkTo) {
  const newest = cursor && h("a", { class: "button", href: linkTo(null) }, "Newest");
  const older = next && h("a", { class: "button", href: linkTo(next) }, "Older");
  return newest || older ? h("div", { class: "actions pager", "data-key": "pager" }, newest, older) : null;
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
  const answer = (label, value, kind) => button(label, () => dialog.close(value), { class: kind });
  const buttons = [answer(action ? "Back" : "Close", ""), action && answer(action, "yes", "danger")];
  const body = [h("h2", {}, title), h("p", {}, withNames(text)), h("div", { class: "actions" }, buttons)];
  const dialog = document.body.appendChild(h("dialog", { "aria-label": title }, body));
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}
