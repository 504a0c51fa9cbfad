// The forms beside the map, pasting onto it, and the picture of the selected wells' signals.
import { act, say, screen } from "./channel.js";
import { ask, button, byId, draw, h } from "./dom.js";
import { labelled, select, tick } from "./fields.js";
import { pasteCorner, selection, selectionListeners, show, shown } from "./map.js";

const FIRSTS = {
  standards: ["First quantity", "100000"],
  dilutions: ["First dilution", "1"],
  samples: ["First number", "1"],
};
const PASTED = [
  ["sample", "sample names"],
  ["target", "targets"],
  ["role", "roles"],
  ["quantity", "standards' quantities"],
  ["dilution", "dilutions"],
];
const PREVIEW = { rows: 5, columns: 8 };

// The focus goes back to the map, where the arrow keys and Ctrl+Z work.
function onSubmit(id, action) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    byId("map").focus({ preventScroll: true });
    action(Object.fromEntries(new FormData(event.target)), event.target);
  });
}

onSubmit("set", async (fields, form) => {
  const chosen = selection();
  form.reset();
  const { error } = await act("set_wells", { ...chosen, fields });
  if (error) for (const [name, value] of Object.entries(fields)) form.elements[name].value ||= value;
  // The map follows the target that was just renamed.
  else if (chosen.target && fields.target.trim() && !shown.target) show({ target: fields.target.trim() });
});
onSubmit("series", ({ order, ...fields }) => act("fill_series", { ...selection(order), ...fields }));
onSubmit("exclusion", (fields) => act("exclude", { ...selection(), ...fields }));
byId("forget").onclick = () => act("forget", selection());
byId("include").onclick = () => act("include", selection());

byId("series").elements.kind.addEventListener("change", ({ target }) => {
  const { first } = target.form.elements;
  [first.labels[0].querySelector("span").textContent, first.value] = FIRSTS[target.value];
});

// Headings are only guessed at here. The user sees the guess, and can correct it.
function headingsOf(rows) {
  const letters = (cells) => cells.length > 0 && cells.every((cell, i) => /^[A-Z]$/i.test(cell) && (!i || cell > cells[i - 1]));
  const numbers = (cells) => cells.length > 0 && cells.every((cell, i) => /^\d\d?$/.test(cell) && Number(cell) === Number(cells[0]) + i);
  const side = rows.map((row) => row[0].trim());
  const top = rows[0].map((cell) => cell.trim());
  if (letters(side.slice(1)) && numbers(top.slice(1))) return [true, true];
  return [rows.length > 1 && top.length > 2 && numbers(top), top.length > 1 && side.length > 1 && letters(side)];
}

document.addEventListener("paste", async (event) => {
  const { plate, target } = selection();
  if (event.target.closest?.("input, textarea, dialog") || !plate) return;
  event.preventDefault();
  if (!pasteCorner()) return say(["Click the well of the block's top left cell, and paste again."], "danger");
  const [row, column] = pasteCorner();
  const text = event.clipboardData.getData("text/plain");
  const rows = text.replace(/\r?\n$/, "").split(/\r\n|\r|\n/).map((line) => line.split("\t"));
  const [top, side] = screen().plate.lettered ? headingsOf(rows) : [false, false];
  const covariates = new Map([["group", "group"], ...(screen().sheet?.columns ?? []).map(({ name, label }) => [name, label])]);
  const fields = [...PASTED, ...[...covariates].map(([name, label]) => [name, `samples' ${label}`])];
  const viewed = shown.view.replace(/^covariate /, "");
  const field = select(fields, viewed === "role" ? "sample" : viewed, { id: "paste-field" });
  const ticks = [
    tick("The first row holds the plate's column numbers", { checked: top }),
    tick("The first column holds the plate's row letters", { checked: side }),
  ];
  const line = (cells) => h("tr", {}, cells.slice(0, PREVIEW.columns).map((cell) => h("td", {}, cell)));
  const content = [
    h("p", {}, `The block has ${rows.length} × ${rows[0].length} cells, and begins:`),
    h("table", { class: "block" }, rows.slice(0, PREVIEW.rows).map(line)),
    labelled("The cells are", field),
    ticks,
  ];
  if (!(await ask(content, { paste: "Paste" }))) return;
  const [top_headings, side_headings] = ticks.map((each) => each.control.checked);
  act("paste_wells", { plate, target, field: field.value, text, row, column, top_headings, side_headings });
});

let latest = "";
let paged = { chosen: "", page: 0 };

// The page of droplets that is shown stays until the selection changes.
async function drawPicture(step = 0) {
  const chosen = selection();
  const page = paged.chosen === JSON.stringify(chosen) ? paged.page + step : 0;
  paged = { chosen: JSON.stringify(chosen), page };
  const wanted = JSON.stringify([screen().revision, chosen, page]);
  if (wanted === latest) return;
  latest = wanted;
  let picture = {};
  if (screen().plate.has_signals && chosen.cells.length > 0) {
    const body = JSON.stringify({ ...chosen, page });
    const response = await fetch("picture", { method: "POST", body }).catch(() => null);
    picture = response?.ok ? await response.json() : {};
  }
  if (wanted !== latest) return;
  const turn = (text, by) => button(text, () => drawPicture(by));
  draw(
    byId("preview"),
    picture.image && h("img", { src: picture.image, alt: "The selected wells' raw signals" }),
    picture.pages > 1 && h("div", { class: "buttons" }, h("span", { class: "hint" }, picture.caption), turn("Previous", -1), turn("Next", 1)),
  );
}

selectionListeners.push(drawPicture);
