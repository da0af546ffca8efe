// Calls to the service. Addresses are relative, so the dashboard also works behind a proxy's path prefix.

import { connection } from "./connection.js";
import { plainWords } from "./plain-words.js";
import { currentToken, isSignedIn } from "./session.js";

const ROOT = new URL("v1/", location.href);
const GATEWAY_STATUSES = [502, 503, 504];
// A connection that died in silence never ends by itself, so a request with no answer by then is given up.
const GIVE_UP_MS = 45_000;

/** Sends "unauthorized" when the service refuses the token. */
export const events = new EventTarget();

class ApiError extends Error {
  /** `status` is 0 if there was no answer, and `detail` is the cause, if the service gave one. */
  constructor(status, detail) {
    super(detail ? plainWords(detail) : `The service ${status ? `answered ${status}` : "did not answer"}.`);
    this.status = status;
    this.detail = detail;
  }

  /** Whether the request never reached the service. A proxy's 503 has no cause, and the service's own has one. */
  get unreached() {
    return this.status === 0 || (GATEWAY_STATUSES.includes(this.status) && !this.detail);
  }

  /** Whether the same request may work later. */
  get temporary() {
    return this.unreached || this.status >= 500 || this.status === 429;
  }
}

export const address = (path) => ROOT.href + path;
export const pathOf = (collection, id, rest = "") => `${collection}/${encodeURIComponent(id)}${rest}`;
export const jobPath = (id, rest) => pathOf("jobs", id, rest);

/** A path with those of `query`'s values that are given. */
export const withQuery = (path, query) =>
  `${path}?${new URLSearchParams(Object.entries(query).filter(([, value]) => value))}`;

function authorization(token) {
  const bytes = String.fromCharCode(...new TextEncoder().encode(token));
  return token ? { Authorization: `Bearer ${bytes}` } : {};
}

/**
 * The bytes of the answer. A `json` is posted. With `token`, that one is tried, and a refusal is only the caller's
 * business. A `slow` request is one that may rightly take long, and is never given up. One with an `owner` is sent only
 * while that user is signed in: work that goes on in the background must never pass to the tab's next user.
 * With `probe`, only a refusal is read, and any other answer is broken off.
 */
export async function request(path, { json, token, owner, slow, probe, headers, signal, ...options } = {}) {
  if (owner !== undefined && !isSignedIn(owner)) throw new ApiError(401, "You were signed out.");
  if (json) {
    options = { method: "POST", body: JSON.stringify(json), ...options };
    headers = { "Content-Type": "application/json", ...headers };
  }
  const [ended, silence] = [connection.follow(slow), new AbortController()];
  const timer = !slow && setTimeout(() => silence.abort(), GIVE_UP_MS);
  const sent = token ?? currentToken();
  let response, body;
  try {
    response = await fetch(address(path), {
      ...options,
      headers: { ...authorization(sent), ...headers },
      signal: AbortSignal.any([silence.signal, signal].filter(Boolean)),
      cache: "no-store",
    }).finally(() => clearTimeout(timer));
    body = await (probe && response.ok ? response.body.cancel() : response.arrayBuffer());
  } catch {
    ended(signal?.aborted ? undefined : false);
    signal?.throwIfAborted();
    throw new ApiError(0);
  }
  const error = !response.ok && new ApiError(response.status, detailOf(body));
  ended(!error?.unreached);
  // A late refusal of an earlier token must not undo a new sign-in.
  if (response.status === 401 && token === undefined && sent === currentToken())
    events.dispatchEvent(new Event("unauthorized"));
  if (error) throw error;
  return body;
}

/** Like `request`, but the answer is JSON. */
export async function api(path, options) {
  const body = await request(path, options);
  return body.byteLength ? parse(body) : null;
}

/** For `catch`: null for what is not there, and any other error as it is. */
export const unlessAbsent = (error) => (error.status === 404 ? null : Promise.reject(error));

/** The items of all pages of a list. */
export async function everyItem(path, signal) {
  const items = [];
  let cursor = null;
  do {
    const page = await api(withQuery(path, { cursor }), { signal });
    items.push(...page.items);
    cursor = page.next;
  } while (cursor);
  return items;
}

const parse = (bytes) => JSON.parse(new TextDecoder().decode(bytes));

function detailOf(problem) {
  try {
    const { detail } = parse(problem);
    return typeof detail === "string" ? detail : null;
  } catch {
    return null;
  }
}
