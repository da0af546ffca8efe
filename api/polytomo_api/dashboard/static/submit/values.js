// Between what is typed into a field and the JSON value that it stands for. A rule is a JSON Schema, with a `label`.

import { sentence } from "../lib/format.js";
import { readNumber, refuseAmbiguous } from "../lib/numbers.js";

/** A schema's properties as rules, by name. */
export function rulesOf(schema) {
  const rule = ([name, property]) => [
    name,
    { ...resolve(property, schema), label: sentence(name), required: schema.required?.includes(name) },
  ];
  return Object.fromEntries(Object.entries(schema?.properties ?? {}).map(rule));
}

/** Follows references, and takes "X or null" as X. */
function resolve({ $ref, anyOf, ...own }, schema) {
  if ($ref) return resolve({ ...schema.$defs[$ref.split("/").pop()], ...own }, schema);
  const kinds = anyOf?.filter((kind) => kind.type !== "null");
  if (kinds?.length === 1) return resolve({ ...kinds[0], ...own }, schema);
  return own.items ? { ...own, items: resolve(own.items, schema) } : own;
}

/** The values that a rule allows, if they can be listed. */
export const choicesOf = (rule) => rule.enum ?? (rule.type === "boolean" ? [true, false] : null);

const isNumeric = ({ type }) => type === "integer" || type === "number";
const isList = ({ type, items }) => type === "array" && items && (isNumeric(items) || items.type === "string");

export function toText(value, rule = {}) {
  if (value === null || value === undefined) return "";
  if (rule.write) return rule.write(value);
  if (isList(rule) && Array.isArray(value)) return value.length ? value.join(", ") : "[]";
  return typeof value === "string" ? value : JSON.stringify(value);
}

/** The value that `text` stands for. If the rule refuses it, the error says in plain words what is wanted. */
export function fromText(text, rule = {}) {
  if (rule.read) return rule.read(text);
  if (isList(rule)) return readList(text, rule);
  const choices = choicesOf(rule);
  if (choices) return choices.find((one) => toText(one) === text) ?? text;
  if (isNumeric(rule)) return readNumber(text, rule, (wanted) => `${rule.label} must be ${wanted}`);
  if (rule.type !== "string") return jsonOrText(text);
  if ([...text].length > rule.maxLength)
    throw new Error(`${rule.label} may have ${rule.maxLength} characters at most.`);
  return text;
}

function readList(text, { label, items, minItems, maxItems }) {
  const separator = isNumeric(items) ? /[\s,;×]+/ : /[,;]/;
  const bare = text.replace(/^\[(.*)\]$/, "$1");
  const words = bare
    .split(separator)
    .map((word) => word.trim())
    .filter(Boolean);
  const length = minItems === maxItems && minItems;
  // A JSON list has one reading, and so has a list of known length with nothing but commas in it.
  const certain = bare !== text || (words.length === length && words.join(",") === text);
  if (isNumeric(items) && !certain) refuseAmbiguous(text, label, items.type === "integer");
  if (length && words.length !== length) throw new Error(`${label} needs ${length} numbers, and has ${words.length}.`);
  if (!isNumeric(items)) return words;
  return words.map((word) => readNumber(word, items, (wanted) => `${label}: “${word}” is not ${wanted}`));
}

function jsonOrText(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}
