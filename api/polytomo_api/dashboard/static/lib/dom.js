// Builds elements. Strings only ever become text nodes or attribute values, so names that users typed stay text.

const handlerNames = new WeakMap();

/** An element. Attributes that are false, null or undefined are left out, and so are such children. */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (name === "style") Object.assign(element.style, value);
    else if (present(value)) element.setAttribute(name, value === true ? "" : value);
  }
  handlerNames.set(
    element,
    Object.keys(attributes).filter((name) => name.startsWith("on")),
  );
  element.append(...children.flat(Infinity).filter(present));
  return element;
}

const present = (value) => value !== false && value !== null && value !== undefined;

/** Makes `parent` hold these children, keeping the elements that it has: focus and clicks survive a refresh. */
export function update(parent, ...children) {
  patchChildren(parent, h("div", {}, children));
}

function patchChildren(parent, wanted) {
  const spare = [...parent.childNodes];
  const nodes = [...wanted.childNodes].map((node) => {
    const index = spare.findIndex((old) => old.nodeName === node.nodeName && old.dataset?.key === node.dataset?.key);
    return index < 0 ? node : patch(spare.splice(index, 1)[0], node);
  });
  for (const old of spare) old.remove();
  nodes.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
}

function patch(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return old;
  }
  // What the user unfolded stays open, and what the user folded stays shut.
  const wasOpened = old.hasAttribute("data-opened");
  for (const name of old.getAttributeNames())
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) === value || (name === "open" && wasOpened)) continue;
    if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
    if (name === "value" && old instanceof HTMLInputElement && old.value !== value) old.value = value;
  }
  if (old.type === "checkbox") old.checked = fresh.checked;
  for (const name of [old, fresh].flatMap((one) => handlerNames.get(one) ?? [])) old[name] = fresh[name];
  handlerNames.set(old, handlerNames.get(fresh));
  const chosen = fresh.value;
  patchChildren(old, fresh);
  if (old instanceof HTMLSelectElement && old.value !== chosen) old.value = chosen;
  return old;
}
