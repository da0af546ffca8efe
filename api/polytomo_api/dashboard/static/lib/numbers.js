// Numbers as people type them. What reads as one number in one country and as another elsewhere is refused.

import { h } from "./dom.js";
import { ask } from "./widgets.js";

const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
const DECIMAL_COMMA = /(?<![\d.])(\d+|[1-9]\d{0,2}\.\d{3}),\d+(?![\d.])/;
const GROUPED_THOUSANDS = /(?<![\d.])[1-9]\d{0,2}(,\d{3}|\s0\d\d|[\u00a0\u2009\u202f]\d{3})(?!\d)/;
const POINT_OF_THOUSANDS = /\d\.\d{3}$/;

/** The number that `text` stands for, within a JSON Schema's limits. `complaint` is given what the schema wants. */
export function readNumber(text, rule, complaint) {
  const plain = text.replace("−", "-");
  const value = NUMBER.test(plain) ? Number(plain) : NaN;
  const grouped = rule.type === "integer" && POINT_OF_THOUSANDS.test(text);
  const usable = rule.type === "integer" ? Number.isInteger(value) && !grouped : Number.isFinite(value);
  const outside =
    value < rule.minimum || value > rule.maximum || value <= rule.exclusiveMinimum || value >= rule.exclusiveMaximum;
  if (usable && !outside) return value;
  const mark = grouped ? "point" : /\d,\d/.test(text) && "comma";
  throw new Error(`${complaint(wanted(rule))}${mark ? `, written without a ${mark}` : ""}.`);
}

function wanted({ type, minimum, maximum, exclusiveMinimum, exclusiveMaximum }) {
  const noun = type === "integer" ? "a whole number" : "a number";
  if (minimum !== undefined && maximum !== undefined) return `${noun} from ${minimum} to ${maximum}`;
  const limits = { "of at least": minimum, above: exclusiveMinimum, "up to": maximum, below: exclusiveMaximum };
  const given = Object.entries(limits).filter(([, limit]) => limit !== undefined);
  return [noun, given.map((limit) => limit.join(" ")).join(" and ")].join(" ").trim();
}

/** Refuses a list in which two neighbours could be one number, such as 62,5 or, among `whole` numbers too, 1,200. */
export function refuseAmbiguous(text, label, whole) {
  const [found] = (!whole && text.match(DECIMAL_COMMA)) || text.match(GROUPED_THOUSANDS) || [];
  if (!found) return;
  const parts = found.split(/[,\s]/);
  const readings = [
    !whole && DECIMAL_COMMA.test(found) && `${parts[0].replace(".", "")}.${parts[1]}`,
    GROUPED_THOUSANDS.test(found) && parts.join(""),
  ];
  const one = readings.filter(Boolean).join(" or ");
  throw new Error(
    `${label}: “${found}” could be one number or two. Write ${one} for one, and “${parts.join(", ")}” for two.`,
  );
}

/**
 * A field that takes a number as soon as it is entered, and otherwise says why not and shows `value` again.
 * It is a text field, since a browser's own number field drops a comma that is typed: 2,5 becomes 25.
 */
export function numberInput(label, value, onValue, rule, attributes) {
  function onchange({ target }) {
    const text = target.value.trim();
    target.value = value ?? "";
    try {
      if (text) onValue(readNumber(text, rule, (wanted) => `${label} must be ${wanted}`));
    } catch (error) {
      ask(`“${text}” was not taken`, error.message);
    }
  }
  return h("input", { value: value ?? "", autocomplete: "off", onchange, ...attributes });
}
