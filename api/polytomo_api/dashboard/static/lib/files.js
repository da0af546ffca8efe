// Small files on the user's own computer.

import { h } from "./dom.js";

const MOST_JSON_BYTES = 2 ** 20; // the service takes no larger JSON body
const KEEP_LINK_MS = 60_000;

export const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

/** The JSON object that a file holds. */
export async function readJsonObject(file) {
  if (file.size > MOST_JSON_BYTES) throw new Error(`${file.name} is larger than 1 MiB, the limit for a JSON file.`);
  let content;
  try {
    content = JSON.parse(await file.text());
  } catch (error) {
    throw new Error(`${file.name} cannot be read as JSON in UTF-8: ${error.message}.`);
  }
  if (!isObject(content)) throw new Error(`${file.name} must hold a JSON object, which starts with {.`);
  return content;
}

/** Hands `content`, which is text or bytes, to the browser as a download. */
export function save(content, name) {
  const href = URL.createObjectURL(new Blob([content]));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), KEEP_LINK_MS);
}
