// The controls that the server describes. Each change is sent at once, as `change(parts, control)`.
import { h } from "./dom.js";

export function select(options, value, attributes) {
  const listed = options.map(([own, text]) => h("option", { value: own, selected: own === value }, text));
  return h("select", { class: "form-select", ...attributes }, listed);
}

export function labelled(text, control, attributes = {}) {
  return h("label", { class: "field", ...attributes }, h("span", {}, text), control);
}

export function tick(text, attributes, type = "checkbox") {
  return h("label", { class: "tick" }, h("input", { type, ...attributes }), text);
}

export function field({ kind, name, item, label, value, options, example }, change, attributes = {}) {
  const key = { "data-key": `${kind} ${name} ${item ?? ""}`, "data-field": name };
  const onchange = (read) => ({ target }) => change({ name, value: read(target), ...(item && { item }) }, target);
  if (kind === "check") {
    const box = tick(label, { checked: value, onchange: onchange((own) => own.checked) });
    return h("div", { class: "whole", ...key }, box);
  }
  if (kind === "checks" || kind === "radio") {
    const ticked = (own) => [...own.closest("fieldset").querySelectorAll(":checked")].map((box) => box.value);
    const ticks = options.map(([own, text]) =>
      kind === "radio"
        ? tick(text, { name, value: own, checked: own === value, onchange: onchange(() => own) }, "radio")
        : tick(text, { value: own, checked: value.includes(own), onchange: onchange(ticked) }),
    );
    return h("fieldset", { class: `whole ${kind}`, ...key }, h("legend", {}, label), ticks);
  }
  const common = { onchange: onchange((own) => own.value), ...attributes };
  const control =
    kind === "select"
      ? select(options, value, common)
      : h("input", { class: "form-control", value, placeholder: example, ...common });
  return labelled(label, control, key);
}
