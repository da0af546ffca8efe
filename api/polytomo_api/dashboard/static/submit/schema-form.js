// Fields for the properties of a JSON Schema. One that is left empty is not sent, so the service's default holds.

import { h } from "../lib/dom.js";
import { sentence } from "../lib/format.js";
import { field, select } from "../lib/widgets.js";

/** The fields, and `read()` for the values that were given. */
export function schemaForm(schema) {
  const fields = Object.entries(schema.properties ?? {}).map(([name, property]) => {
    const rule = resolve(property, schema);
    return { name, rule, ...control(name, rule) };
  });
  return {
    elements: fields.map(({ name, rule, input }) => field(rule.label ?? sentence(name), input, rule.description)),
    read: () =>
      Object.fromEntries(fields.filter(({ input }) => input.value.trim()).map((one) => [one.name, one.read()])),
  };
}

/** Follows references, and takes "X or null" as X. */
function resolve({ $ref, anyOf, ...own }, schema) {
  if ($ref) return resolve({ ...schema.$defs[$ref.split("/").pop()], ...own }, schema);
  const kinds = anyOf?.filter((kind) => kind.type !== "null");
  return kinds?.length === 1 ? resolve({ ...kinds[0], ...own }, schema) : own;
}

function control(name, rule) {
  const choices = rule.enum ?? (rule.type === "boolean" && [true, false]);
  const fallback = `${rule.default ?? "automatic"}`;
  if (choices) {
    const others = choices.filter((one) => one !== rule.default);
    const input = select([["", fallback], ...others.map((one) => [`${one}`, `${one}`])], "", null, { name });
    return { input, read: () => others[input.selectedIndex - 1] };
  }
  const input = h("input", { name, placeholder: rule.placeholder ?? fallback, ...numberLimits(rule) });
  if (input.type === "number") return { input, read: () => input.valueAsNumber };
  return { input, read: () => (rule.type === "string" ? input.value.trim() : jsonOrText(input.value)) };
}

function numberLimits({ type, minimum, maximum, exclusiveMinimum, exclusiveMaximum }) {
  const step = { integer: 1, number: "any" }[type];
  return step && { type: "number", step, min: minimum ?? exclusiveMinimum, max: maximum ?? exclusiveMaximum };
}

function jsonOrText(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text.trim();
  }
}
