// Turns what the service's validator says into sentences. The forms check most values first, so this is for the rest.

import { capitalised, sentence } from "./format.js";

// A finding is a place such as `volume.shape.0`, a colon and a message. Several are joined by semicolons.
const FINDING =
  /(^|; |: )(?:query\.|params\.)?([a-z_]\w*(?:\.[\w[\]]+)*): (?=(?:Input|String|Tuple|List|Dictionary) should |Field required)/g;

const PHRASES = [
  [/(?:Input|String|Tuple|List|Dictionary) should /g, "must "],
  [/Field required/g, "is missing"],
  [/greater than or equal to/g, "at least"],
  [/less than or equal to/g, "at most"],
  [/a valid integer(, (unable to parse string as an integer|got a number with a fractional part))?/g, "a whole number"],
  [/a valid number(, unable to parse string as a number)?/g, "a number"],
  [/a valid boolean(, unable to interpret input)?/g, "true or false"],
  [/a valid (tuple|list|array)/g, "a list"],
  [/a valid dictionary( or instance of \w+)?/g, "a JSON object"],
  [/a valid string/g, "text"],
  [/match pattern '\^\[\^\\x00[^']*'/g, "hold no tabs, line breaks or other control characters"],
  [/ after validation/g, ""],
];

export function plainWords(detail) {
  const placed = detail.replace(FINDING, (_, before, place) => `${before}${nameOf(place)} `);
  if (placed === detail) return detail;
  const text = PHRASES.reduce((text, [raw, plain]) => text.replace(raw, plain), placed);
  return capitalised(text.endsWith(".") ? text : `${text}.`);
}

function nameOf(place) {
  const parts = place.split(".").map((part) => (/^\d+$/.test(part) ? `entry ${Number(part) + 1}` : part));
  return sentence(parts.join(", "));
}
