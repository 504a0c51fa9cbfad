// The header: the open project's name, its history, and the list of saved projects.
import { act, onScreen, redraw, screen, settled } from "./channel.js";
import { alert, ask, button, byId, draw, h } from "./dom.js";

let listing = false;

export async function download(address) {
  await settled();
  h("a", { href: address, download: "" }).click();
}

async function remove(identifier, name) {
  const text = `Delete “${name}” from this computer, with its edits and its results? Your own files are not touched.`;
  if (await ask(h("p", {}, text), { delete: "Delete the project" })) act("delete_project", { identifier });
}

function entry({ identifier, name, files, saved }, open) {
  const show = () => act("open_project", { identifier }).then(() => ((listing = false), redraw()));
  const when = new Date(1000 * saved).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  return h(
    "li",
    { "data-key": identifier },
    h("strong", {}, name),
    h("span", { class: "hint" }, `${files} file${files === 1 ? "" : "s"}, saved ${when}`),
    button(open ? "Open now" : "Open", show, { disabled: open }),
    button("Delete", () => remove(identifier, name)),
  );
}

onScreen(({ project, library, files, result }) => {
  const empty = files.length === 0;
  const name = h("input", {
    class: "form-control",
    "aria-label": "The project's name",
    value: project.name,
    onchange: ({ target }) => act("rename", { value: target.value }, target),
  });
  const state = project.identifier && !project.unsaved ? "Saved on this computer" : "";
  draw(byId("project"), !empty && [name, h("span", { class: "hint" }, state)]);
  byId("undo").disabled = !project.undo;
  byId("redo").disabled = !project.redo;
  byId("save-project").disabled = empty;
  byId("new-project").disabled = empty && !project.identifier;
  byId("projects").ariaExpanded = listing;
  draw(
    byId("banners"),
    alert(project.unsaved, "danger"),
    project.unsaved && button("Delete the project", () => remove(project.identifier, project.name)),
    result?.outdated && alert("The results below are outdated, because the project has changed. Fit it again.", "danger"),
  );
  const entries = library.entries.map((each) => entry(each, each.identifier === project.identifier));
  draw(
    byId("library"),
    (listing || (empty && entries.length > 0)) &&
      h(
        "section",
        {},
        h("h2", {}, "Your projects"),
        h("ul", { class: "rows" }, entries),
        h("p", { class: "hint" }, `Projects are saved as they change, in ${library.folder}`),
      ),
  );
});

byId("undo").onclick = () => act("undo");
byId("redo").onclick = () => act("redo");
byId("demo").onclick = () => act("open_demo");
byId("new-project").onclick = () => act("new_project");
byId("save-project").onclick = () => download("project");
byId("projects").onclick = () => {
  listing = !listing;
  redraw();
  scrollTo(0, 0);
};

document.addEventListener("keydown", (event) => {
  const key = event.key?.toLowerCase();
  if (!(event.ctrlKey || event.metaKey) || !["z", "y"].includes(key) || !screen()) return;
  // Text that is being typed has the browser's own undo.
  if (byId("dialog").open || (event.target.unsent && !event.target.sending && event.target.type === "text")) return;
  event.preventDefault();
  act(key === "y" || event.shiftKey ? "redo" : "undo");
});
