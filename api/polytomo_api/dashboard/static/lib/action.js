// Buttons that change something in the service.

import { ask, button } from "./widgets.js";

const underWay = new Set();

/**
 * A button that calls `run` once, however often it is clicked meanwhile, and tells why if that fails.
 * It does `verb` to the thing called `name`, of the `kind` and `id` given. With a `warning`, it asks first.
 */
export function actionButton(verb, { kind, id, name }, run, warning) {
  const key = `${kind} ${id}`;
  async function onclick() {
    if (underWay.has(key)) return;
    if (warning && !(await ask(`${verb} “${name}”?`, warning, `${verb} ${kind}`))) return;
    underWay.add(key);
    try {
      await run();
    } catch (error) {
      ask(`${verb} did not work`, error.message);
    } finally {
      underWay.delete(key);
    }
  }
  return button(verb, firstClick(onclick), { class: "quiet", "data-key": verb, "aria-label": `${verb} ${name}` });
}

/** A handler for which a double click counts once, and not at all if it began elsewhere, as in a closed dialog. */
export const firstClick = (handler) => (event) => {
  if (event.detail > 1) return;
  addEventListener("click", ignoreRepeat, true);
  handler(event);
};

/** An action redraws the page, so the rest of a double click may land on any button or link. */
function ignoreRepeat(event) {
  if (event.detail <= 1) return removeEventListener("click", ignoreRepeat, true);
  event.preventDefault();
  event.stopPropagation();
}
