import { api } from "../lib/api.js";
import { h, update } from "../lib/dom.js";
import { setToken } from "../lib/session.js";
import { failure, field, heading } from "../lib/widgets.js";

export function signInPage(onSignedIn) {
  const input = h("input", { type: "password", required: true, autocomplete: "current-password" });
  const message = h("div");
  async function onsubmit(event) {
    event.preventDefault();
    const token = input.value.trim();
    try {
      await api("me", { token });
      setToken(token);
      onSignedIn();
    } catch (error) {
      update(message, failure(error.status === 401 ? new Error("The service does not know this token.") : error));
      input.select();
    }
  }
  return h(
    "form",
    { class: "card sign-in stack", onsubmit },
    heading("Sign in"),
    field("Token", input, "The secret that the service's operator gave you."),
    message,
    h("button", { class: "primary" }, "Sign in"),
  );
}
