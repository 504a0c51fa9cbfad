// Dropping files and folders, and the list of those in the project.
import { act, inTurn, onScreen, say, screen, send } from "./channel.js";
import { alert, ask, button, byId, draw, h } from "./dom.js";
import { field } from "./fields.js";

const zone = byId("drop");
const COLUMNS = ["ct", "well", "sample", "target", "role", "quantity", "dilution", "plate", "positives", "partitions"];
const opened = new Set();

// Files go to the server's own route, which limits their size, and are then taken all at once.
async function upload(files, seen, plate) {
  if (files.length === 0) return say(["There is no file in what was dropped."], "danger");
  if (files.reduce((total, [, file]) => total + file.size, 0) > Number(zone.dataset.most)) {
    return say([`Nothing was added. ${zone.dataset.refusal}`], "danger");
  }
  const drop = crypto.randomUUID();
  for (const [i, [name, file]] of files.entries()) {
    say([`Taking file ${i + 1} of ${files.length}…`]);
    try {
      const response = await fetch(`upload?${new URLSearchParams({ drop, name })}`, { method: "POST", body: file });
      if (!response.ok) return say([`Nothing was added. ${await response.text()}`], "danger");
    } catch {
      return say([`Nothing was added, because ${name} could not be opened or is too large.`], "danger");
    }
  }
  const take = (choice) => {
    say(["Reading…"]);
    return send("drop", { drop, files: files.length, choice, plate }, seen);
  };
  const reply = await take(null);
  if (!reply.taken) return;
  const choice = await askWhichToKeep(reply);
  if (choice) await take(choice);
  else say(["Nothing was added."]);
}

function askWhichToKeep({ taken, edited_wells: edited }) {
  const names = taken.slice(0, 5).join(", ") + (taken.length > 5 ? ` and ${taken.length - 5} more` : "");
  const choices = { "keep both": "Keep both", replace: edited ? "Replace, and drop my edits" : "Replace" };
  if (edited) choices["replace and keep edits"] = "Replace, and keep my edits";
  const edits = edited ? ` You have edited ${edited} of its wells.` : "";
  return ask(h("p", {}, `The project already has a different ${names}.${edits}`), choices);
}

function add(list) {
  const { revision, plate } = screen();
  inTurn(async () => {
    const files = await list.catch(() => say(["What was dropped could not be opened."], "danger"));
    if (files) await upload(files.sort(([a], [b]) => (a < b ? -1 : a > b ? 1 : 0)), revision, plate?.name ?? "");
  });
}

async function filesIn(entry) {
  if (entry.isFile) return [[entry.fullPath.slice(1), await new Promise((...ends) => entry.file(...ends))]];
  const reader = entry.createReader();
  const files = [];
  // A browser gives a folder's entries in batches.
  for (let batch; (batch = await new Promise((...ends) => reader.readEntries(...ends))).length > 0; ) {
    for (const inner of batch) if (!inner.name.startsWith(".")) files.push(...(await filesIn(inner)));
  }
  return files;
}

for (const id of ["choose-files", "choose-folder"]) {
  byId(id).addEventListener("change", ({ target }) => {
    const files = [...target.files].map((file) => [file.webkitRelativePath || file.name, file]);
    add(Promise.resolve(files.filter(([name]) => !name.includes("/."))));
    target.value = "";
  });
}
document.addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  zone.classList.add("over");
});
document.addEventListener("dragleave", () => zone.classList.remove("over"));
document.addEventListener("drop", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  zone.classList.remove("over");
  const lists = [...event.dataTransfer.items]
    .filter((item) => item.kind === "file")
    .map((item) => [item.webkitGetAsEntry(), item.getAsFile()])
    .map(([entry, file]) => (entry ? filesIn(entry) : [[file.name, file]]));
  add(Promise.all(lists).then((all) => all.flat()));
});

function options({ names: files, options, columns }) {
  const change = ({ name, ...parts }, control) =>
    name === "plates"
      ? act("set_plates", { files, ...parts }, control)
      : act("set_reading", { files, name, ...parts }, control);
  const renamings = columns.map((each) => field(each, change, { list: "column-names" }));
  const how = "Read as. Under a column's heading, write what it holds, such as ct or sample, or a name to keep it by.";
  const remove = (name) => h("li", {}, h("span", {}, name), removal([name], name));
  return h(
    "div",
    { class: "options" },
    h("div", { class: "fields wide" }, options.map((each) => field(each, change))),
    renamings.length > 0 && [h("p", { class: "hint" }, how), h("div", { class: "fields wide" }, renamings)],
    files.length > 1 && h("ul", { class: "rows" }, files.map(remove)),
  );
}

// The second click of a double click would land on the next file's button.
function removal(files, title) {
  const remove = (event) => event.detail < 2 && act("remove_files", { files });
  return button("×", remove, { "aria-label": `Remove ${title}` });
}

function row(file) {
  const [first] = file.names;
  const toggle = () => {
    if (!opened.delete(first)) opened.add(first);
    drawFiles(screen());
  };
  return h(
    "li",
    { "data-key": first, "data-file": first, class: file.problem && "faulty" },
    h("strong", {}, file.title),
    h("span", { class: "kind" }, file.kind),
    file.is_fit && button("Show its report", () => act("report", { file: first })),
    file.options.length + file.columns.length > 0 && button("Options", toggle, { "aria-expanded": `${opened.has(first)}` }),
    removal(file.names, file.title),
    alert(file.problem, "danger"),
    alert(file.remark, "info"),
    opened.has(first) && options(file),
  );
}

function drawFiles({ files, notes, settings, project }) {
  const change = (parts, control) => act("set_setting", parts, control);
  const details = (key, title, ...content) => h("details", { "data-key": key }, h("summary", {}, title), content);
  // Files that cannot be used come first, where a long list cannot hide them.
  const rows = files.toSorted((a, b) => !a.problem - !b.problem).map(row);
  draw(
    byId("files"),
    project.simulated && alert("This is a simulated plate. Your own files will start a new project.", "info"),
    h("ul", { class: `rows ${files.some((file) => opened.has(file.names[0])) ? "" : "short"}` }, rows),
    notes && [
      h("p", { id: "census" }, h("strong", {}, notes.census)),
      notes.warnings.map((text) => alert(text)),
      details("notes", "What was understood", h("ul", { class: "hint" }, notes.others.map((text) => h("li", {}, text)))),
      details("settings", "Ct cut-off and sample names", h("div", { class: "fields wide" }, settings.map((each) => field(each, change)))),
    ],
    h("datalist", { id: "column-names" }, COLUMNS.map((value) => h("option", { value }))),
  );
}

onScreen(drawFiles);
