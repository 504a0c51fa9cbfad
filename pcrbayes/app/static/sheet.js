// The sample sheet: a row for each sample, whose cells can be typed or pasted.
import { act, onScreen, screen } from "./channel.js";
import { ROLES } from "./colours.js";
import { button, byId, draw, h } from "./dom.js";

const SUGGESTED = { group: "group", site: "site", subject: "subject", date: "date", sample_amount: "amount sampled" };
// A browser is slow to lay out thousands of fields. A paste reaches the rows that are not shown.
const ROWS_AT_ONCE = 100;
let first = 0;
let drawn = "";

function cell(sample, column, attributes) {
  const onpaste = (event) => {
    const text = event.clipboardData.getData("text/plain");
    if (column && !/[\t\n]/.test(text.trim())) return;
    event.preventDefault();
    event.target.unsent = false;
    act("paste_samples", { sample, column, text });
  };
  const onchange = ({ target }) => act("set_cell", { sample, column, text: target.value }, target);
  const label = `${column || "Name"} of ${sample}`;
  return h("td", { "data-key": column }, h("input", { "aria-label": label, onpaste, onchange, ...attributes }));
}

function heading({ name, label, typed }) {
  const remove = h("button", { "aria-label": `Remove what was typed under ${label}`, onclick: () => act("remove_column", { column: name }) }, "×");
  return h("th", { "data-key": name }, label, typed && remove);
}

function drawSheet({ sheet }, force = false) {
  byId("step-samples").hidden = !sheet;
  const state = JSON.stringify([sheet, first]);
  if (!sheet || (state === drawn && !force)) return;
  drawn = state;
  const { samples, roles, columns } = sheet;
  first = first < samples.length ? first : 0;
  const rows = samples.slice(first, first + ROWS_AT_ONCE).map((sample, offset) => {
    const i = first + offset;
    const cells = columns.map(({ name, cells, mixed }) =>
      cell(sample, name, { value: cells[i], placeholder: mixed.includes(i) && "wells differ" }),
    );
    const name = cell(sample, "", { value: sample, readonly: true, size: Math.min(sample.length + 2, 50) });
    return h("tr", { "data-key": sample }, name, h("td", { class: "hint" }, ROLES[roles[i]][0]), cells);
  });
  const turn = (text, step) => {
    const onclick = () => ((first += step), drawSheet(screen()));
    return button(text, onclick, { disabled: first + step < 0 || first + step >= samples.length });
  };
  const head = h("thead", {}, h("tr", {}, h("th", {}, "Sample"), h("th", {}, "Role"), columns.map(heading)));
  draw(
    byId("sheet"),
    h("div", { class: "scrolled" }, h("table", {}, head, h("tbody", {}, rows))),
    samples.length > ROWS_AT_ONCE &&
      h(
        "div",
        { class: "buttons", "data-key": "pages" },
        h("span", { class: "hint" }, `Samples ${first + 1} to ${first + rows.length} of ${samples.length}.`),
        turn("Previous", -ROWS_AT_ONCE),
        turn("Next", ROWS_AT_ONCE),
      ),
  );
  const absent = Object.entries(SUGGESTED).filter(([name]) => !columns.some((each) => each.name.toLowerCase() === name));
  const suggest = ([column, text]) => button(`+ ${text}`, () => act("add_column", { column }), { "data-key": column });
  draw(byId("suggestions"), absent.map(suggest));
}

byId("new-column").addEventListener("submit", (event) => {
  event.preventDefault();
  act("add_column", { column: event.target.elements.column.value });
  event.target.reset();
});

byId("sheet").addEventListener("keydown", (event) => {
  const row = event.target.closest("tbody tr");
  const next = { Enter: row?.nextSibling, ArrowDown: row?.nextSibling, ArrowUp: row?.previousSibling }[event.key];
  if (!next) return;
  event.preventDefault();
  const field = next.cells[event.target.parentNode.cellIndex].firstChild;
  field.focus();
  field.select();
});

// A cell whose text was refused has to be drawn again, though the sheet is as it was.
onScreen((sent) => drawSheet(sent, Boolean(sent.reply?.error) || byId("sheet").contains(document.activeElement)));
