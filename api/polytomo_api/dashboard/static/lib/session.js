// The token. Each tab keeps its own until it closes, and signing out in one tab signs out all of them.

const TOKEN = "polytomo_token";
// A random mark of the last sign-out. All tabs share one copy, and each remembers the one that it signed in under, so
// a tab that was asleep or closed at the time also finds out.
const SIGN_OUT = "polytomo_sign_out";

export const randomKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");
const lastSignOut = () => localStorage.getItem(SIGN_OUT) ?? "";

if (sessionStorage.getItem(SIGN_OUT) === null) sessionStorage.setItem(SIGN_OUT, lastSignOut());

export const currentToken = () =>
  (sessionStorage.getItem(SIGN_OUT) === lastSignOut() && sessionStorage.getItem(TOKEN)) || "";

export function setToken(token) {
  sessionStorage.setItem(TOKEN, token);
  sessionStorage.setItem(SIGN_OUT, lastSignOut());
}

let user = null; // the `name` that the service gave for a `token`

export const setUser = (name, token) => (user = { name, token });

/** Whether a request that is sent now would be in this user's name. */
export const isSignedIn = (name) => user?.name === name && user.token === currentToken();

export const signOutEverywhere = () => localStorage.setItem(SIGN_OUT, randomKey());

export function onSignOutElsewhere(listener) {
  addEventListener("storage", ({ key }) => key === SIGN_OUT && listener());
}
