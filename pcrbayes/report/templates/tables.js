"use strict";

const natural = new Intl.Collator("en", { numeric: true }).compare;

function sortBy(heading) {
  const table = heading.closest("table");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");

  const numeric = "numeric" in heading.dataset;
  const keyed = [...table.tBodies[0].rows].map((row) => {
    const cell = row.cells[heading.cellIndex];
    const text = (numeric ? cell.dataset.key : cell.textContent) ?? "";
    return { row, empty: text === "", key: numeric ? Number(text) : text };
  });
  const compare = numeric ? (a, b) => (a > b) - (a < b) : natural;
  // Empty cells come last in both directions.
  keyed.sort((a, b) => a.empty - b.empty || sign * compare(a.key, b.key));
  table.tBodies[0].replaceChildren(...keyed.map(({ row }) => row));
}

function filterBy(input) {
  const box = input.closest(".table");
  const rows = [...box.querySelector("tbody").rows];
  const wanted = input.value.trim().toLowerCase();
  for (const row of rows) {
    row.hidden = ![...row.cells].some((cell) => cell.textContent.toLowerCase().includes(wanted));
  }
  // This line is printed too, so that a filtered table cannot pass for the whole.
  const shown = rows.filter((row) => !row.hidden).length;
  box.querySelector("output").value = wanted
    ? `${shown} of ${rows.length} rows, filtered by “${input.value.trim()}”`
    : `${rows.length} rows`;
}

for (const heading of document.querySelectorAll("th")) {
  heading.addEventListener("click", () => sortBy(heading));
  heading.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    sortBy(heading);
  });
}
for (const input of document.querySelectorAll(".tools input")) {
  input.addEventListener("input", () => filterBy(input));
  filterBy(input);
}
