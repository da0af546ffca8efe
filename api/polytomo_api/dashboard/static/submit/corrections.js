// Between the option `corrections` and the form's choice for each one.

import { isObject } from "../lib/files.js";
import { CORRECTIONS } from "./options.js";

export const ALWAYS = "+";
export const NEVER = "-";

/** The `use` and the `settings` of each correction that is not automatic, by name. */
export function correctionChoices(corrections) {
  if (!corrections) return {};
  const entries = corrections.map((one) => (isObject(one) ? one : { name: one }));
  const choice = ({ name, ...settings }) => [
    name.replace(/^[+-]/, ""),
    { use: name[0] === NEVER ? NEVER : ALWAYS, settings },
  ];
  const choices = Object.fromEntries(entries.map(choice));
  const exact = !entries.some(({ name }) => /^[+-]/.test(name));
  for (const name of exact ? Object.keys(CORRECTIONS) : []) choices[name] ??= { use: NEVER };
  return choices;
}

/** The option: nothing if all are automatic, plain names if none is, and else names with their signs. */
export function correctionsOf(choices) {
  const chosen = Object.entries(choices).filter(([, { use }]) => use);
  if (!chosen.length) return undefined;
  const exact = Object.keys(CORRECTIONS).every((name) => choices[name]?.use);
  return chosen.flatMap(([name, { use, settings }]) => {
    if (use === ALWAYS) return { name: exact ? name : use + name, ...settings };
    return exact ? [] : use + name;
  });
}
