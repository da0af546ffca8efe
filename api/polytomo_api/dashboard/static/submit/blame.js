// Finds the field that a refusal is about. The service names an option or its value, but only in a sentence.

import { OPTIONS } from "./options.js";

/** The name of the filled field that `detail` mentions first, or null. Its name counts for more than its value. */
export function blamedField(detail, { method, typed, typedParams, corrections, deliver, kept }) {
  const filled = (texts) => Object.keys(texts ?? {}).filter((name) => texts[name].trim());
  const options = [...filled(typed), ...Object.keys(kept)];
  const lists = Object.entries({ corrections: Object.keys(corrections), deliver }).filter(([, names]) => names.length);
  const byName = [
    ...filled(typedParams[method]).map((name) => [`params.${name}`, [name]]),
    ...options.map((name) => [name, [name.split(".").pop(), name.replace(/s$/, "")]]),
    ...lists.map(([name]) => [name, [name]]),
  ];
  const byValue = [
    ...filled(typed)
      .filter((name) => OPTIONS[name].items?.type === "string")
      .map((name) => [name, typed[name].split(/[,;]/)]),
    ...lists,
    ...options.filter((name) => name.startsWith("volume.")).map((name) => [name, ["volume"]]),
  ];
  const words = detail.toLowerCase().match(/\w+/g) ?? [];
  const first = (fields) => {
    const mentions = (word) => fields.find(([, names]) => names.some((name) => name.trim().toLowerCase() === word));
    return words.map(mentions).find(Boolean)?.[0];
  };
  return first(byName) ?? first(byValue) ?? first([["method", ["method", method]]]) ?? null;
}
