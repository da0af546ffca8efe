// Asking again: to stay live, and to outlast a lost connection.

import { update } from "./dom.js";
import { failure } from "./widgets.js";

const RETRY_MS = 2000;
const LIVE_MS = 1000;
const FRESH_MS = 3000;

export const pause = (ms = RETRY_MS) => new Promise((resolve) => setTimeout(resolve, ms));

/** What `call` gives, as soon as the service can be reached. */
export async function retrying(signal, call) {
  for (;;) {
    signal?.throwIfAborted();
    try {
      return await call();
    } catch (error) {
      if (!error.unreached) throw error;
    }
    await pause();
  }
}

/**
 * Keeps `place` filled with `draw(await load())` until `signal` ends it, and returns a function that refreshes at once.
 * The last answer stays while the service is out of reach or out of order; any other error takes its place, and
 * `onGone` is called to clear what else was drawn from it.
 */
export function live(place, signal, load, draw, onGone) {
  let timer, answer;
  let latest = 0;
  function showError(error) {
    if (!error.temporary) {
      answer = null;
      onGone?.();
    }
    const outdated = answer && new Error(`${error.message} What you see may be old. Trying again…`);
    update(place, failure(outdated || error), answer && draw(answer));
  }
  async function refresh() {
    clearTimeout(timer);
    const turn = ++latest;
    const current = () => turn === latest && !signal.aborted;
    try {
      const fresh = document.hidden && turn > 1 ? null : await load();
      if (fresh && current()) update(place, draw((answer = fresh)));
    } catch (error) {
      if (!error.unreached && current()) showError(error);
    }
    if (current()) timer = setTimeout(refresh, LIVE_MS);
  }
  signal.addEventListener("abort", () => clearTimeout(timer));
  refresh();
  return refresh;
}

/** Calls `refresh` every few seconds while the tab is in view, until `signal` ends it. A failure changes nothing. */
export async function keepFresh(signal, refresh) {
  for (await pause(FRESH_MS); !signal.aborted; await pause(FRESH_MS)) {
    if (!document.hidden) await refresh().catch(() => {});
  }
}
