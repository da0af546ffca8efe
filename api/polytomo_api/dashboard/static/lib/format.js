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

export const percent = (fraction) => `${Math.floor(100 * fraction)}%`;

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return NONE;
  if (seconds < 10) return `${seconds.toFixed(1)} s`;
  const whole = Math.round(seconds);
  const minutes = Math.floor(whole / 60);
  if (minutes < 1) return `${whole} s`;
  return minutes < 60 ? `${minutes} min ${whole % 60} s` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

export function moment(text) {
  const date = new Date(text);
  const today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { dateStyle: today ? undefined : "medium", timeStyle: "short" });
}

export const megabytes = (mb) => (mb >= 1000 ? `${number(mb / 1024)} GB` : `${number(mb, 2)} MB`);
export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
export const shortId = (id) => id.slice(-8);
export const jobName = (job) => job.label || `Job ${shortId(job.id)}`;
export const jobLink = (id) => `#/jobs/${encodeURIComponent(id)}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1).replaceAll("_", " ");

/** What each channel of an image is called, from its `polytomo` attribute. */
export function channelNames(attributes, channels) {
  const { bins, bins_kev: edges, energies } = attributes;
  return Array.from({ length: channels }, (_, index) => {
    const kev = edges?.[index]?.join("–") ?? energies?.effective_kev?.[index];
    return attributes.channels?.[index] ?? `Bin ${bins?.[index] ?? index}${kev ? ` · ${kev} keV` : ""}`;
  });
}
