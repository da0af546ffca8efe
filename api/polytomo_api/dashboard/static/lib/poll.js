// Asking again: to stay live, and to outlast a lost connection.

import { update } from "./dom.js";
import { failure } from "./widgets.js";

const RETRY_MS = 2000;

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** What `call` gives, as soon as the service can be reached. */
export async function retrying(signal, call) {
  for (;;) {
    signal.throwIfAborted();
    try {
      return await call();
    } catch (error) {
      if (!error.passing) throw error;
    }
    await pause(RETRY_MS);
  }
}

/**
 * Keeps `place` filled with `draw(await load())` until `signal` ends it, and returns a function that refreshes at once.
 * An error takes its place, except a lost connection: then the last answer stays.
 */
export function live(place, signal, load, draw, everyMs = 1000) {
  let timer,
    latest = 0;
  async function refresh() {
    clearTimeout(timer);
    const turn = ++latest;
    const current = () => turn === latest && !signal.aborted;
    try {
      const answer = document.hidden && turn > 1 ? null : await load();
      if (answer && current()) update(place, draw(answer));
    } catch (error) {
      if (!error.passing && current()) update(place, failure(error));
    }
    if (current()) timer = setTimeout(refresh, everyMs);
  }
  signal.addEventListener("abort", () => clearTimeout(timer));
  refresh();
  return refresh;
}
