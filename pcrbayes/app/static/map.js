// The plate map. It draws the rows of the wells table that the server sends, and holds the selection.
import { act, onScreen, screen } from "./channel.js";
import { ROLES, scheme } from "./colours.js";
import { button, byId, draw, h } from "./dom.js";
import { labelled, select } from "./fields.js";
import { download } from "./projects.js";

const VIEWS = [
  ["role", "Role and sample"],
  ["sample", "Sample"],
  ["target", "Target"],
  ["result", "Ct or positives"],
  ["quantity", "Standard's quantity"],
  ["dilution", "Dilution"],
];
const MOST_DESCRIBED = 6;
const map = byId("map");
// What is shown belongs to the tab, and outlasts a reload.
export const shown = { plate: "", target: "", view: "role", ...JSON.parse(sessionStorage.shown ?? "{}") };
export const selectionListeners = [];

let plate = null;
let drawn = "";
let wells = []; // each with its `results` of the shown target
let selected = new Set();
let kept = new Set(); // what was selected before the present drag or run of keys
let removing = false;
let dragging = false;
let anchor = [0, 0];
let cursor = [0, 0];
let corner = null; // the top left of the last block, which need not hold a result

export function show(changes) {
  sessionStorage.shown = JSON.stringify(Object.assign(shown, changes));
  if (screen()) drawPlate(screen());
}

// The selected wells, along rows or down columns, as every edit takes them.
export function selection(order = "rows") {
  const [first, second] = order === "rows" ? ["row", "column"] : ["column", "row"];
  const chosen = wells.filter((well) => selected.has(well.cell) && well.results.length > 0);
  chosen.sort((a, b) => a[first] - b[first] || a[second] - b[second]);
  return { plate: plate?.name ?? "", cells: chosen.map((well) => well.cell), target: shown.target };
}

export const pasteCorner = () => corner;

function resultsOf({ columns, covariates }) {
  const named = [...Object.entries(columns), ...covariates.map(([name, , cells]) => [`covariate ${name}`, cells])];
  return columns.cell.map((_, i) => {
    const result = {};
    for (const [name, cells] of named) result[name] = cells[i];
    return result;
  });
}

function describe(result) {
  const role = ROLES[result.role]?.[0].toLowerCase() ?? result.role;
  const parts = [result.cell, result.unnamed ? "unnamed" : result.sample, result.target, role];
  if (result.quantity) parts.push(`${result.quantity} ${result.unit}`);
  if (result.dilution && result.dilution !== "1") parts.push(`dilution ${result.dilution}`);
  for (const [name, label] of plate.covariates) {
    if (result[`covariate ${name}`]) parts.push(`${label}: ${result[`covariate ${name}`]}`);
  }
  parts.push(result.status === "undetected" ? "not detected" : result.result !== "–" && result.result);
  if (result.status === "excluded") parts.push(`excluded ${result.reason}`.trim());
  return parts.filter(Boolean).join(" · ");
}

// A well has a band for each of its results, so all that an edit would change can be seen.
function bands(results, look) {
  const looks = results.map((result) => {
    const unused = result.role === "unused";
    const [colour, text] = unused ? ["", shown.view === "result" ? result.result : ""] : look(result);
    return [unused ? "unused" : result.status === "excluded" ? "excluded" : "", colour, text];
  });
  const alike = looks.every((each) => each.join("\n") === looks[0].join("\n"));
  return alike ? looks.slice(0, 1) : looks;
}

function drawWell(node, well, look) {
  const looks = well ? bands(well.results, look) : [];
  const description = well?.results.map(describe).join("\n") ?? "";
  const state = JSON.stringify([well?.cell, looks, description]);
  if (node.state === state) return;
  node.state = state;
  node.classList.toggle("absent", looks.length === 0);
  node.title = node.ariaLabel = description;
  if (well) node.dataset.well = well.cell;
  else delete node.dataset.well;
  const name = well && !plate.lettered ? [h("div", { class: "number" }, well.cell)] : [];
  const band = ([kind, colour, text]) =>
    h("div", { class: `band ${kind}`, style: colour && `background-color: ${colour}` }, text);
  node.replaceChildren(...name, ...looks.map(band));
}

function drawGrid() {
  const shape = JSON.stringify([plate.row_names, plate.width, plate.lettered]);
  if (map.shape === shape) return;
  map.shape = shape;
  const place = (row, column) => ({ "data-row": row, "data-column": column });
  const heading = (text, row, column) => h("div", { class: "heading", ...place(row, column) }, text);
  const columns = [...Array(plate.width).keys()];
  const cell = (i, j) => h("div", { class: "well", role: "gridcell", id: `cell-${i}-${j}`, ...place(i, j) });
  const line = (...cells) => h("div", { class: "line", role: "row" }, cells);
  map.style.setProperty("--columns", plate.width);
  map.classList.toggle("dense", plate.width > 12);
  map.replaceChildren(
    line(heading("", -1, -1), columns.map((j) => heading(plate.lettered ? j + 1 : "", -1, j))),
    ...plate.row_names.map((name, i) => line(heading(name, i, -1), columns.map((j) => cell(i, j)))),
  );
}

function drawToolbar(plates, targets, views) {
  const choose = (name) => ({ id: `shown-${name}`, onchange: ({ target }) => pick(name, target) });
  const pick = (name, control) => {
    control.unsent = false;
    if (name === "plate") act("show", { plate: control.value }, control);
    else show({ [name]: control.value });
  };
  const same = (names) => names.map((name) => [name, name]);
  draw(
    byId("toolbar"),
    labelled("Plate", select(same(plates), plate.name, choose("plate")), { "data-key": "plate" }),
    targets.length > 1 &&
      labelled("Target", select([["", "all"], ...same(targets)], shown.target, choose("target")), { "data-key": "target" }),
    labelled("Show", select(views, shown.view, choose("view")), { "data-key": "view" }),
    button("Save this plate's layout", () => download(`layout?${new URLSearchParams({ plate: plate.name })}`)),
  );
}

function drawPlate({ plate: sent, plates, project }) {
  byId("step-plate").hidden = !sent;
  if (!sent) return void (plate = null);
  const identity = `${project.opened} ${sent.name}`;
  if (identity !== drawn) [selected, corner, cursor, drawn] = [new Set(), null, [0, 0], identity];
  plate = sent;
  const all = resultsOf(plate);
  const targets = [...new Set(plate.columns.target)];
  const views = [...VIEWS, ...plate.covariates.map(([name, label]) => [`covariate ${name}`, label])];
  if (!targets.includes(shown.target) || targets.length < 2) shown.target = "";
  if (!views.some(([name]) => name === shown.view)) shown.view = "role";
  sessionStorage.shown = JSON.stringify(Object.assign(shown, { plate: plate.name }));
  drawToolbar(plates, targets, views);

  const results = all.filter((result) => !shown.target || result.target === shown.target);
  const byCell = Map.groupBy(results, (result) => result.cell);
  wells = plate.places.map(([cell, row, column]) => ({ cell, row, column, results: byCell.get(cell) ?? [] }));
  const { look, key } = scheme(shown.view, results.filter((result) => result.role !== "unused"));
  const at = new Map(wells.map((well) => [`cell-${well.row}-${well.column}`, well]));
  drawGrid();
  for (const node of map.querySelectorAll(".well")) drawWell(node, at.get(node.id), look);

  const swatch = ([text, colour, kind = ""]) =>
    h("span", { class: "entry" }, h("span", { class: `band ${kind}`, style: `background-color: ${colour}` }), text);
  const several = wells.some((well) => well.results.length > 1);
  draw(
    byId("key"),
    [...key, ["Unused", "#fff", "unused"], ["Excluded", "#fff", "excluded"]].map(swatch),
    several && h("span", { class: "hint" }, "Where a well's targets differ, each has a band. An edit changes them all."),
  );
  drawUnnamed(all);
  mark();
  report();
}

function drawUnnamed(results) {
  const unnamed = new Set(results.filter((result) => result.unnamed).map((result) => result.cell)).size;
  const content = results.every((result) => result.unnamed)
    ? "No well of this plate has a name. Select wells and name them, paste a block of names, or drop a layout on the page."
    : [
        `${unnamed} of this plate's wells ${unnamed > 1 ? "have" : "has"} no name. Each is fitted as a sample of its own. `,
        button("Mark them as unused", () => act("leave_out_unnamed", { plate: plate.name })),
      ];
  draw(byId("unnamed"), unnamed > 0 && h("div", { class: "alert alert-warning" }, content));
}

function mark() {
  const current = `cell-${cursor.join("-")}`;
  for (const node of map.querySelectorAll(".well")) {
    const chosen = `${selected.has(node.dataset.well) && !node.classList.contains("absent")}`;
    if (node.ariaSelected !== chosen) node.ariaSelected = chosen;
    node.classList.toggle("cursor", node.id === current);
  }
  map.setAttribute("aria-activedescendant", current);
  const { cells } = selection();
  const lines = cells.length === 1 ? wells.find((well) => well.cell === cells[0]).results.map(describe) : [];
  const which = shown.target && cells.length > 0 ? `, for ${shown.target} only` : "";
  const count = `${cells.length || "No"} well${cells.length === 1 ? "" : "s"} selected${which}`;
  draw(byId("selection"), h("strong", {}, count), lines.slice(0, MOST_DESCRIBED).map((line) => h("div", {}, line)));
}

function report() {
  for (const listener of selectionListeners) listener();
}

// Select from the anchor to a place. A heading, at -1, stands for its whole row or column.
function reach(place) {
  const [rows, columns] = [0, 1].map((axis) =>
    anchor[axis] < 0 ? [0, Infinity] : [anchor[axis], Math.max(place[axis], 0)].sort((a, b) => a - b),
  );
  const within = (value, [low, high]) => value >= low && value <= high;
  selected = new Set(kept);
  for (const well of wells) {
    if (within(well.row, rows) && within(well.column, columns)) selected[removing ? "delete" : "add"](well.cell);
  }
  cursor = place.map((value) => Math.max(value, 0));
  corner = [rows[0], columns[0]];
  mark();
}

function begin(place, event) {
  if (!event.shiftKey) {
    const adding = event.ctrlKey || event.metaKey;
    kept = adding ? selected : new Set();
    removing = adding && selected.has(byId(`cell-${place.join("-")}`)?.dataset.well);
    anchor = place;
  }
  reach(place);
}

function placeOf({ target }) {
  const cell = target.closest("[data-row]");
  return cell && [Number(cell.dataset.row), Number(cell.dataset.column)];
}

map.addEventListener("pointerdown", (event) => {
  dragging = Boolean(placeOf(event));
  if (dragging) begin(placeOf(event), event);
});
map.addEventListener("pointerover", (event) => dragging && placeOf(event) && reach(placeOf(event)));
document.addEventListener("pointerup", () => {
  if (dragging) report();
  dragging = false;
});

map.addEventListener("keydown", (event) => {
  const step = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key];
  const command = event.ctrlKey || event.metaKey;
  if (step) {
    const sizes = [plate.row_names.length, plate.width];
    const place = cursor.map((value, axis) => Math.min(Math.max(value + step[axis], 0), sizes[axis] - 1));
    if (command) cursor = place; // which moves on without selecting, until Space
    else begin(place, event);
    byId(`cell-${cursor.join("-")}`).scrollIntoView({ block: "nearest", inline: "nearest" });
  } else if (event.key === " ") begin(cursor, { ctrlKey: true });
  else if (event.key === "Escape") [selected, corner] = [new Set(), null];
  else if (command && event.key === "a") begin([-1, -1], {});
  else return;
  event.preventDefault();
  mark();
  report();
});

onScreen(drawPlate);
