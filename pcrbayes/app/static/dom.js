// Build elements, and bring those on the page into line with them. Text is only ever set as text.

// Attributes whose names begin with "on" are handlers. False, null and undefined are left out.
export function h(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  node.handlers = {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = node.handlers[name] = value;
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat(3).filter((child) => child || child === 0));
  return node;
}

export const byId = (id) => document.getElementById(id);

export function button(text, onclick, { primary = false, ...attributes } = {}) {
  const style = `btn btn-sm ${primary ? "btn-primary" : "btn-outline-secondary"}`;
  return h("button", { type: "button", class: style, onclick, ...attributes }, text);
}

export function alert(text, kind = "warning") {
  return text && h("div", { class: `alert alert-${kind}`, role: "alert" }, text);
}

// Give a container these children. Elements that are there already are changed in place, so that
// the focus, an open menu, a click under way and half-typed text all survive a redraw.
export function draw(container, ...children) {
  patchChildren(container, h("div", {}, ...children));
}

const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function patchChildren(old, fresh) {
  const wanted = [...fresh.childNodes];
  const spare = new Map();
  for (const node of old.childNodes) {
    if (!spare.has(keyOf(node))) spare.set(keyOf(node), []);
    spare.get(keyOf(node)).push(node);
  }
  const pairs = wanted.map((node) => [spare.get(keyOf(node))?.shift(), node]);
  for (const nodes of spare.values()) for (const node of nodes) node.remove();
  let next = old.firstChild;
  for (const [kept, node] of pairs) {
    if (kept) patch(kept, node);
    if (kept && kept === next) next = next.nextSibling;
    else old.insertBefore(kept ?? node, next);
  }
}

function patch(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  const value = fresh.value;
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of Object.keys({ ...old.handlers, ...fresh.handlers })) {
    old[name] = fresh.handlers[name] ?? null;
  }
  old.handlers = fresh.handlers;
  patchChildren(old, fresh);
  // A control shows what the project holds, unless its own change is still on the way there.
  if (old.unsent || !old.matches("input, select")) return;
  if (old.type === "checkbox" || old.type === "radio") old.checked = fresh.checked;
  else if (old.value !== value) old.value = value;
}

document.addEventListener("input", ({ target }) => (target.unsent = true), true);
// Text that was typed and then deleted again makes no change to send.
document.addEventListener("focusout", ({ target }) => {
  if (!target.sending) target.unsent = false;
});

// Show a dialog, and resolve to the value of the button that was pressed, or to "" if none was.
export function ask(content, choices) {
  const dialog = byId("dialog");
  const buttons = Object.entries({ ...choices, "": "Cancel" }).map(([value, text], i) =>
    button(text, () => dialog.close(value), { primary: i === 0 }),
  );
  const row = h("div", { class: "buttons" }, buttons);
  dialog.replaceChildren(h("div", {}, content, row));
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue), { once: true });
  });
}
