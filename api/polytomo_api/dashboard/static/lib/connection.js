// What the requests have shown of the service: that it answers, that it keeps us waiting, or that it is out of reach.

const PATIENCE_MS = 8000;
const HEARTBEAT_MS = 3000;

class Connection extends EventTarget {
  #lost = false;
  #overdue = new Set();
  #lastOutcome = 0;

  /** "lost", "waiting" or "good". The event "change" is sent whenever it may have changed. */
  get state() {
    return this.#lost ? "lost" : this.#overdue.size ? "waiting" : "good";
  }

  /**
   * Follows one request, and returns a function to call when it ends: with whether the service was reached, or with
   * nothing if the caller withdrew it. A `slow` request is one that may rightly take long.
   */
  follow(slow) {
    const timer = !slow && setTimeout(() => this.#change(() => this.#overdue.add(timer)), PATIENCE_MS);
    return (reached) =>
      this.#change(() => {
        clearTimeout(timer);
        this.#overdue.delete(timer);
        if (reached !== undefined) [this.#lost, this.#lastOutcome] = [!reached, performance.now()];
      });
  }

  /** Calls `probe` whenever nothing else has asked for a while, so that the state is also true on a page at rest. */
  keepCurrent(probe) {
    const beat = async () => {
      if (!document.hidden && performance.now() - this.#lastOutcome >= HEARTBEAT_MS) await probe().catch(() => {});
      setTimeout(beat, HEARTBEAT_MS);
    };
    setTimeout(beat, HEARTBEAT_MS);
  }

  #change(apply) {
    apply();
    this.dispatchEvent(new Event("change"));
  }
}

export const connection = new Connection();
