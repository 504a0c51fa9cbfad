// Actions go to the server one at a time, and each is answered with the screen that follows from it.
import { alert, button, byId, draw, h } from "./dom.js";

const listeners = [];
let current = null;
let queue = Promise.resolve();
let waiting = 0;
let answer = null;

export const screen = () => current;
export const onScreen = (listener) => listeners.push(listener);

export function redraw() {
  for (const listener of listeners) listener(current);
}

export function say(texts, kind = "info") {
  const close = h("button", { "aria-label": "Close", onclick: () => say([]) }, "×");
  draw(byId("notices"), texts.length > 0 && [alert(texts.join("\n"), kind), close]);
}

// Run something after all that was asked for earlier. The page is busy until none is left.
export function inTurn(work) {
  waiting += 1;
  document.body.ariaBusy = true;
  const done = queue.then(work).finally(() => (document.body.ariaBusy = --waiting > 0));
  queue = done.catch(() => {});
  return done;
}

// `seen` is the revision that the user had on the screen, by which the server refuses an action
// that another tab's change has overtaken. `control` is the field whose change this is.
export function send(name, parts, seen, control = null) {
  return new Promise((resolve) => {
    answer = (reply) => {
      if (control) control.unsent = control.sending = false;
      if (reply.error) say([reply.error], "danger");
      else if (name !== "show") say(reply.notices ?? []);
      resolve(reply);
    };
    Shiny.setInputValue("action", { name, arguments: parts, seen }, { priority: "event" });
  });
}

export function act(name, parts = {}, control = null) {
  const seen = current?.revision ?? 0;
  if (control) control.unsent = control.sending = true;
  return inTurn(() => send(name, parts, seen, control));
}

// Resolve once every action has been answered, so that a download holds them all.
export const settled = () => inTurn(() => {});

Shiny.addCustomMessageHandler("screen", (message) => {
  current = message;
  if (message.reply) answer?.(message.reply);
  redraw();
});

Shiny.addCustomMessageHandler("broken", ({ cause }) => {
  const text = `The page could not be drawn (${cause}). Your project is saved.`;
  const undo = () => send("undo", {}, Number.MAX_SAFE_INTEGER).then(() => location.reload());
  draw(byId("stopped"), alert(text, "danger"), button("Undo the last change", undo));
  byId("stopped").hidden = false;
});

$(document).on("shiny:disconnected", () => (byId("stopped").hidden = false));
