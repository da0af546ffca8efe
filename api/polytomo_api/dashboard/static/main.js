// Chooses the page from the address, asks for a token when the service wants one, and tells of a lost connection.

import { api, events } from "./lib/api.js";
import { connection } from "./lib/connection.js";
import { h, update } from "./lib/dom.js";
import { retrying } from "./lib/poll.js";
import { currentToken, onSignOutElsewhere, setToken, setUser, signOutEverywhere } from "./lib/session.js";
import { button, failure, placeholder } from "./lib/widgets.js";
import { calibrationsPage } from "./pages/calibrations.js";
import { jobPage } from "./pages/job.js";
import { jobsPage } from "./pages/jobs.js";
import { poolPage } from "./pages/pool.js";
import { signInPage } from "./pages/sign-in.js";
import { showUploadProgress, submitPage } from "./pages/submit.js";

const PAGES = { jobs: jobsPage, submit: submitPage, calibrations: calibrationsPage, pool: poolPage };
const BANNERS = {
  lost: "The connection to the service is lost. What you see may be old. Trying again…",
  waiting: "The service is not answering. What you see may be old. Still waiting…",
};
const [main, account, banner] = ["main", "#account", "#offline"].map((selector) => document.querySelector(selector));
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
  const focused = document.activeElement?.ariaLabel;
  closeDialogs();
  const [name, id] = (path || "jobs").split("/");
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#/${name}` ? "page" : null;
  try {
    me ??= await retrying(signal, () => identify(signal));
    showAccount();
    const page = name === "jobs" && id ? jobPage : Object.hasOwn(PAGES, name) && PAGES[name];
    const place = { id, query: new URLSearchParams(search), me, signal };
    main.replaceChildren(page ? page(place) : placeholder("There is no such page."));
    // A filter that changes the address keeps the focus.
    const same = focused && [...main.querySelectorAll("input, select")].find((one) => one.ariaLabel === focused);
    (same || main).focus({ preventScroll: true });
  } catch (error) {
    if (!signal.aborted) main.replaceChildren(failure(error, route));
  }
}

async function identify(signal) {
  const token = currentToken();
  const user = await api("me", { signal });
  setUser(user.name, token);
  return user;
}

function showAccount() {
  function signOut() {
    signOutEverywhere();
    askForToken();
  }
  update(account, me?.tokens ? [h("span", {}, me.name), button("Sign out", signOut, { class: "quiet" })] : []);
  showUploadProgress();
}

function askForToken() {
  beginVisit();
  if (main.querySelector(".sign-in")) return;
  me = null;
  setToken("");
  showAccount();
  closeDialogs();
  main.replaceChildren(signInPage(route));
  main.querySelector("input").focus();
}

function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
}

function showConnection() {
  const text = BANNERS[connection.state] ?? "";
  if (banner.textContent !== text) banner.textContent = text;
  banner.hidden = !text;
}

events.addEventListener("unauthorized", askForToken);
onSignOutElsewhere(() => me?.tokens && askForToken());
connection.addEventListener("change", showConnection);
connection.keepCurrent(async () => (me || connection.state === "lost") && api("me"));
addEventListener("hashchange", route);
route();
