// Chooses the page from the address, and asks for a token when the service wants one.

import { api, events, setToken } from "./lib/api.js";
import { h } from "./lib/dom.js";
import { retrying } from "./lib/poll.js";
import { failure, placeholder } from "./lib/widgets.js";
import { jobPage } from "./pages/job.js";
import { jobsPage } from "./pages/jobs.js";
import { poolPage } from "./pages/pool.js";
import { signInPage } from "./pages/sign-in.js";
import { submitPage } from "./pages/submit.js";

const PAGES = { jobs: jobsPage, submit: submitPage, pool: poolPage };
const main = document.querySelector("main");
const account = document.querySelector("#account");
let visit = new AbortController();
let me = null;

/** Ends whatever the last page was doing. */
function beginVisit() {
  visit.abort();
  visit = new AbortController();
  return visit.signal;
}

async function route() {
  const signal = beginVisit();
  const [path, search] = location.hash.replace(/^#\/?/, "").split("?");
  const [name, id] = (path || "jobs").split("/");
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#/${name}` ? "page" : null;
  try {
    me ??= await retrying(signal, () => api("me", { signal }));
    showAccount();
    const page = name === "jobs" && id ? jobPage : Object.hasOwn(PAGES, name) && PAGES[name];
    const place = { id, query: new URLSearchParams(search), me, signal };
    main.replaceChildren(page ? page(place) : placeholder("There is no such page."));
    main.focus({ preventScroll: true });
  } catch (error) {
    if (!signal.aborted) main.replaceChildren(failure(error));
  }
}

function showAccount() {
  const signOut = h("button", { class: "quiet", onclick: askForToken }, "Sign out");
  account.replaceChildren(...(me?.tokens ? [me.name, signOut] : []));
}

function askForToken() {
  beginVisit();
  me = null;
  setToken("");
  showAccount();
  main.replaceChildren(signInPage(route));
  main.querySelector("input").focus();
}

events.addEventListener("unauthorized", askForToken);
events.addEventListener("connection", ({ detail: alive }) => (document.querySelector("#offline").hidden = alive));
addEventListener("hashchange", route);
route();
