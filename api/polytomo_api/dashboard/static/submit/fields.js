// The parts of the Submit form. Each draws from the form's draft, and writes to it.

import { h } from "../lib/dom.js";
import { readJsonObject } from "../lib/files.js";
import { calibrationName, moment, sentence, setting, settings, shortId } from "../lib/format.js";
import { button, field, fileButton, problemNote, select } from "../lib/widgets.js";
import { ALWAYS, NEVER } from "./corrections.js";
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

const USES = [
  ["", "automatic"],
  [ALWAYS, "always"],
  [NEVER, "never"],
];

/** A refusal of the corrections stands at the first one that is forced, or else at the first that is left out. */
export function correctionFields(form) {
  const { corrections } = form.draft;
  const names = Object.keys({ ...CORRECTIONS, ...corrections });
  const first = (use) => names.find((name) => corrections[name]?.use === use);
  return names.map((name) => {
    const { use, settings: own } = corrections[name] ?? {};
    const choose = (use) =>
      form.edit({ corrections: use ? { ...corrections, [name]: { use, settings: own } } : without(corrections, name) });
    const list = select(USES, use ?? "", choose, { name: `corrections.${name}` });
    const note = [name, use === ALWAYS && settings(own)].filter(Boolean).join(": ");
    const problem = name === (first(ALWAYS) ?? first(NEVER)) ? form.problem("corrections") : undefined;
    return field(CORRECTIONS[name] ?? sentence(name), list, note, problem);
  });
}

export function destinationBoxes(form) {
  const { deliver } = form.draft;
  const kinds = new Map(form.offers.destinations.map(({ name, kind }) => [name, kind]));
  const names = [...new Set([...kinds.keys(), ...deliver])];
  const problem = form.problem("deliver");
  function box(name) {
    const checked = deliver.includes(name);
    const onchange = () => form.edit({ deliver: checked ? deliver.filter((one) => one !== name) : [...deliver, name] });
    const input = h("input", {
      type: "checkbox",
      value: name,
      checked,
      onchange,
      "aria-invalid": checked && problem && "true",
    });
    return h("label", { "data-key": name }, input, name, h("small", {}, ` ${kinds.get(name) ?? "no longer offered"}`));
  }
  return names.length > 0 && h("fieldset", {}, h("legend", {}, "Deliver to"), names.map(box), problemNote(problem));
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
