// Numbers, times and names as people read them.

export const NONE = "–";

/** To `digits` significant digits, but never cutting into whole numbers. */
export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return NONE;
  if (Math.abs(value) >= 10 ** (digits - 1) || value === 0) return fixed(value);
  return value.toPrecision(digits).replace(/^-/, "−");
}

export const fixed = (value, places = 0) =>
  Number.isFinite(value) ? (Number(value.toFixed(places)) + 0).toFixed(places).replace("-", "−") : NONE;

/** A figure with its unit, and a title with its unit. A mask has none. */
export const withUnit = (figure, unit) => (unit ? `${figure} ${unit.replace(/^1\//, "/")}` : figure);
export const inUnit = (title, unit) => (unit ? `${title} (${unit})` : title);

export const percent = (fraction) => `${Math.floor(100 * fraction)}%`;

/** Short times have a decimal, unless they are `rough`. */
export function duration(seconds, rough) {
  if (!Number.isFinite(seconds)) return NONE;
  if (seconds < 10 && !rough) return `${seconds.toFixed(1)} s`;
  const whole = Math.round(seconds);
  const minutes = Math.floor(whole / 60);
  if (minutes < 1) return `${whole} s`;
  return minutes < 60 ? `${minutes} min ${whole % 60} s` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

export function moment(text, timeStyle = "short") {
  const date = new Date(text);
  const today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { dateStyle: today ? undefined : "medium", timeStyle });
}

export const megabytes = (mb) => (mb >= 1000 ? `${number(mb / 1024)} GB` : `${number(mb, 2)} MB`);
export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
export const shortId = (id) => id.slice(-8);
export const jobName = (job) => job.label || `Job ${shortId(job.id)}`;
export const jobLink = (id) => `#/jobs/${encodeURIComponent(id)}`;
export const calibrationLink = (id) => `#/calibrations/${encodeURIComponent(id)}`;
export const datasetName = (id, name) => name || `Scan ${shortId(id)}`;
export const calibrationName = ({ id, name }) => name || `Calibration ${shortId(id)}`;
export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const sentence = (identifier) => capitalised(identifier.replaceAll("_", " "));

const MOST_LISTED = 8;

export const isEmpty = (value) => value === null || (typeof value === "object" && !Object.keys(value).length);

/** Names with their values, on one line. Those without a value are left out. */
export function settings(values) {
  const entries = Object.entries(values ?? {}).filter(([, value]) => !isEmpty(value));
  return entries.map(([name, value]) => `${name.replaceAll("_", " ")} ${setting(value)}`).join(", ");
}

/** Any JSON value, briefly. */
export function setting(value) {
  if (Array.isArray(value)) {
    const rest = value.length > MOST_LISTED ? `, … ${value.length} in all` : "";
    return `[${value.slice(0, MOST_LISTED).map(setting).join(", ")}${rest}]`;
  }
  if (value && typeof value === "object") return `(${settings(value)})`;
  return typeof value === "number" && !Number.isInteger(value) ? `${Number(value.toPrecision(4))}` : `${value}`;
}

/** What each channel of an image is called, from its `polytomo` attribute. */
export function channelNames(attributes, channels) {
  return Array.from({ length: channels }, (_, index) => {
    const energy = channelEnergy(attributes, index);
    return attributes.channels?.[index] ?? `Bin ${attributes.bins?.[index] ?? index}${energy ? ` · ${energy}` : ""}`;
  });
}

/** A channel's thresholds or effective energy, if it has any. */
export function channelEnergy({ bins_kev: edges, energies }, index) {
  const kev = edges?.[index]?.map(setting).join("–") ?? energies?.effective_kev?.[index];
  return kev && `${setting(kev)} keV`;
}
