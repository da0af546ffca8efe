// The parts of the Submit form. Each draws from the form's draft, and writes to it.

import { h } from "../lib/dom.js";
import { readJsonObject } from "../lib/files.js";
import { calibrationName, moment, sentence, setting, settings, shortId } from "../lib/format.js";
import { button, field, fileButton, problemNote, select } from "../lib/widgets.js";
import { without } from "./draft.js";
import { CORRECTIONS, FILES, OPTIONS } from "./options.js";
import { choicesOf, toText } from "./values.js";

/** A list that also offers the value that it was given, so that nothing is sent but what is shown. */
function choice(choices, text, onText, name, describeAbsent = (value) => value) {
  const absent = choices.some(([value]) => value === text) ? [] : [[text, describeAbsent(text)]];
  return select([...choices, ...absent], text, onText, { name });
}

/** An empty field is not sent, so the service's default holds. */
function control(name, rule, text = "", onText) {
  const fallback = rule.placeholder ?? (toText(rule.default, rule) || (rule.required ? "" : "automatic"));
  const others = choicesOf(rule)?.map((one) => toText(one));
  if (!others) {
    const oninput = ({ target }) => onText(target.value);
    return h("input", { name, value: text, placeholder: fallback, autocomplete: "off", spellcheck: "false", oninput });
  }
  const choices = [["", fallback], ...others.filter((one) => one !== fallback).map((one) => [one, one])];
  return choice(choices, text === fallback ? "" : text, onText, name);
}

const typing = (form, name) => (text) => form.edit({ typed: { ...form.draft.typed, [name]: text } });

export function optionField(form, name, overrides) {
  const rule = { ...OPTIONS[name], ...overrides };
  const input = control(name, rule, form.draft.typed[name], typing(form, name));
  return field(rule.label, input, rule.description, form.problem(name));
}

export function methodField(form) {
  const choices = form.offers.methods.map(({ name }) => [name, name]);
  const choose = (method) => form.edit({ method });
  const list = choice(choices, form.draft.method, choose, "method", (name) => `${name} (not installed)`);
  return field("Method", list, form.method()?.summary, form.problem("method"));
}

/** Also shows a parameter of an earlier job that the method no longer has, so that it can be emptied. */
export function parameterFields(form) {
  const { method, typedParams } = form.draft;
  const [rules, typed] = [form.rules(), typedParams[method] ?? {}];
  return Object.keys({ ...rules, ...typed }).map((name) => {
    const rule = rules[name] ?? { label: sentence(name), placeholder: "" };
    const onText = (text) => form.edit({ typedParams: { ...typedParams, [method]: { ...typed, [name]: text } } });
    return field(
      rule.label,
      control(name, rule, typed[name], onText),
      rule.description,
      form.problem(`params.${name}`),
    );
  });
}

export function calibrationField(form) {
  const { label, description } = OPTIONS.calibration;
  const ready = form.offers.calibrations.filter(({ state }) => state === "ready");
  const choices = [["", "none"], ...ready.map((one) => [one.id, `${calibrationName(one)} · ${moment(one.created)}`])];
  const chosen = form.draft.typed.calibration ?? "";
  const list = choice(choices, chosen, typing(form, "calibration"), "calibration", (id) => `${shortId(id)} (deleted)`);
  const hint = ready.length ? description : h("a", { href: "#/calibrations" }, "Add a calibration");
  return field(label, list, hint, form.problem("calibration"));
}

/** `boxes` are [name, text, checked]. */
function checkboxes(legend, boxes, onToggle, problem) {
  const box = ([value, text, checked]) => {
    const onchange = ({ target }) => onToggle(value, target.checked);
    return h(
      "label",
      { "data-key": value },
      h("input", { type: "checkbox", value, checked, onchange, "aria-invalid": checked && problem && "true" }),
      text,
    );
  };
  return (
    boxes.length > 0 &&
    h("fieldset", { "data-key": legend }, h("legend", {}, legend), boxes.map(box), problemNote(problem))
  );
}

export function correctionBoxes(form) {
  const { corrections } = form.draft;
  const boxes = Object.keys({ ...CORRECTIONS, ...corrections }).map((name) => {
    const note = [name, settings(corrections[name])].filter(Boolean).join(": ");
    return [name, [CORRECTIONS[name] ?? sentence(name), h("small", {}, ` ${note}`)], name in corrections];
  });
  const toggle = (name, on) =>
    form.edit({ corrections: on ? { ...corrections, [name]: {} } : without(corrections, name) });
  return checkboxes("Corrections", boxes, toggle, form.problem("corrections"));
}

export function destinationBoxes(form) {
  const { deliver } = form.draft;
  const kinds = new Map(form.offers.destinations.map(({ name, kind }) => [name, kind]));
  const boxes = [...new Set([...kinds.keys(), ...deliver])].map((name) => [
    name,
    [name, h("small", {}, ` ${kinds.get(name) ?? "no longer offered"}`)],
    deliver.includes(name),
  ]);
  const toggle = (name, on) => form.edit({ deliver: on ? [...deliver, name] : deliver.filter((one) => one !== name) });
  return checkboxes("Deliver to", boxes, toggle, form.problem("deliver"));
}

/** The options that come from files, and any of an earlier job that have no field. */
export function keptFields(form) {
  const { kept } = form.draft;
  return Object.keys({ ...FILES, ...kept }).map((name) => {
    const label = FILES[name] ?? sentence(name);
    const load = (file) =>
      readJsonObject(file).then(
        (content) => form.edit({ kept: { ...form.draft.kept, [name]: content } }),
        (error) => form.set({ problems: { ...form.problems, [name]: error.message } }),
      );
    const remove = button("Remove", () => form.edit({ kept: without(kept, name) }), {
      "aria-label": `Remove ${label}`,
      "aria-invalid": form.problem(name) && "true",
    });
    const content = name in kept && (name in FILES ? setting(Object.keys(kept[name])) : setting(kept[name]));
    return h(
      "div",
      { class: "field", "data-key": label },
      h("span", {}, label),
      content ? [remove, h("small", {}, content)] : fileButton("Load a JSON file", ".json", load, label),
      problemNote(form.problem(name)),
    );
  });
}
