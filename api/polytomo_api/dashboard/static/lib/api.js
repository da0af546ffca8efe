// Calls to the service. Addresses are relative, so the dashboard also works behind a proxy's path prefix.

const TOKEN = "polytomo_token";
const ROOT = new URL("v1/", location.href);
const GATEWAY_STATUSES = [502, 503, 504];
const PATIENCE_MS = 15_000;

/** Sends "connection" (whether the service answered) and "unauthorized". */
export const events = new EventTarget();

/** `status` is 0 if there was no answer. */
export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }

  get passing() {
    return this.status === 0 || GATEWAY_STATUSES.includes(this.status);
  }
}

export const address = (path) => ROOT.href + path;
export const jobPath = (id, rest = "") => `jobs/${encodeURIComponent(id)}${rest}`;

export function setToken(token) {
  sessionStorage.setItem(TOKEN, token);
  lendToken(0);
}

/** A link cannot carry a header, so for a moment a cookie holds the token. It counts only where nothing is changed. */
export function lendToken(seconds = 60) {
  const secure = location.protocol === "https:" ? "; Secure" : "";
  const scope = `path=${ROOT.pathname.slice(0, -1)}; max-age=${seconds}; SameSite=Strict${secure}`;
  document.cookie = `${TOKEN}=${encodeURIComponent(sessionStorage.getItem(TOKEN) ?? "")}; ${scope}`;
}

function authorization(token = sessionStorage.getItem(TOKEN)) {
  const bytes = String.fromCharCode(...new TextEncoder().encode(token ?? ""));
  return token ? { Authorization: `Bearer ${bytes}` } : {};
}

/** The body's bytes. With `token`, that one is tried, and a refusal is only the caller's business. */
export async function request(path, { token, headers, signal, ...options } = {}) {
  const silence = options.method ? undefined : setTimeout(announce, PATIENCE_MS, false);
  let response, body;
  try {
    headers = { ...authorization(token), ...headers };
    response = await fetch(address(path), { ...options, headers, signal, cache: "no-store" });
    clearTimeout(silence);
    body = await response.arrayBuffer();
  } catch {
    clearTimeout(silence);
    signal?.throwIfAborted();
    throw refusal(0, "");
  }
  if (!response.ok) throw refusal(response.status, new TextDecoder().decode(body), token === undefined);
  announce(true);
  return body;
}

/** JSON in, if there is a `json` to post, and JSON out. */
export async function api(path, { json, headers, ...options } = {}) {
  const posted = json && { method: "POST", body: JSON.stringify(json) };
  if (json) headers = { "Content-Type": "application/json", ...headers };
  const body = await request(path, { ...posted, ...options, headers });
  return body.byteLength ? JSON.parse(new TextDecoder().decode(body)) : null;
}

/** Sends a zipped scan. Unlike fetch, this older interface reports how much has gone. */
export function upload(file, signal, onProgress) {
  return new Promise((resolve, reject) => {
    const call = new XMLHttpRequest();
    call.open("POST", address("datasets"));
    for (const pair of Object.entries({ ...authorization(), "Content-Type": "application/zip" })) {
      call.setRequestHeader(...pair);
    }
    call.upload.onprogress = ({ loaded, total }) => onProgress(loaded / total);
    call.onload = () =>
      call.status === 201 ? resolve(JSON.parse(call.responseText)) : reject(refusal(call.status, call.responseText));
    call.onerror = () => reject(new ApiError(0, "The upload broke off. Check the file and the connection."));
    call.onabort = () => reject(signal.reason);
    signal.addEventListener("abort", () => call.abort());
    call.send(file);
  });
}

function refusal(status, text, signedIn = true) {
  const error = new ApiError(
    status,
    detail(text) ?? `The service ${status ? `answered ${status}` : "did not answer"}.`,
  );
  announce(!error.passing);
  if (status === 401 && signedIn) events.dispatchEvent(new Event("unauthorized"));
  return error;
}

function detail(problem) {
  try {
    return JSON.parse(problem).detail;
  } catch {
    return null;
  }
}

function announce(alive) {
  events.dispatchEvent(new CustomEvent("connection", { detail: alive }));
}
