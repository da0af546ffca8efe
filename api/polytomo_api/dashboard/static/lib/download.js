// Downloads that the browser makes itself, so that it streams even a very large one to the disk.

import { address, api, request } from "./api.js";
import { h } from "./dom.js";
import { ask } from "./widgets.js";

/**
 * A link cannot carry the token, so a click fetches a ticket, which opens this one download for a minute. The browser
 * tells nothing of a download that is refused, so the service is asked first.
 */
export function downloadLink(path, text, attributes) {
  async function onclick(event) {
    event.preventDefault();
    if (event.detail > 1) return;
    try {
      await request(path, { probe: true, slow: true });
      const ticket = await api("tickets", { json: { path } });
      h("a", { href: address(ticket.path), download: true }).click();
    } catch (error) {
      ask("The download did not start", error.message);
    }
  }
  return h("a", { class: "button", href: address(path), onclick, ...attributes }, text);
}
