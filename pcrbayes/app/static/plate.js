// The plate map. It draws what the server sends, and reports what is selected and pasted.
(() => {
  const map = document.getElementById("map");
  const ROLES = {
    unknown: ["Unknown", "#bfdff3"],
    standard: ["Standard", "#f6cf85"],
    blank: ["Blank", "#d9dde3"],
    positive: ["Positive control", "#9fdcc6"],
    no_rt: ["No-RT control", "#e8cfe0"],
  };
  let plate = { wells: [], rows: [], columns: 0 };
  let selected = new Set();
  let kept = new Set(); // what was selected before the present drag or run of keys
  let anchor = [0, 0];
  let cursor = [0, 0];
  let dragging = false;

  function element(className, text = "", attributes = {}) {
    const node = Object.assign(document.createElement("div"), { className, textContent: text });
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    return node;
  }

  // Return a function from a well to its colour and text, and the entries of the key.
  function scheme() {
    const mode = document.querySelector("input[name=colour]:checked").value;
    if (mode === "sample") {
      const names = [...new Set(plate.wells.map((well) => well.sample))];
      const colour = (well) => `hsl(${(names.indexOf(well.sample) * 137.5) % 360} 60% 82%)`;
      return [(well) => [colour(well), well.sample], []];
    }
    if (mode === "role") {
      const look = (well) => [ROLES[well.role]?.[1] ?? ROLES.unknown[1], well.sample];
      return [look, Object.values(ROLES)];
    }
    const values = plate.wells.map((well) => well.value).filter((value) => value !== null);
    const [least, most] = [Math.min(...values), Math.max(...values)];
    const shade = (share) => `hsl(203 75% ${93 - 38 * share}%)`;
    const colour = ({ value }) => (value === null ? "#fff" : shade((value - least) / (most - least || 1)));
    const key = [["Most DNA", shade(1)], ["Least", shade(0)], ["None", "#fff"]];
    return [(well) => [colour(well), well.result], key];
  }

  function describe(well) {
    const parts = [well.id, well.sample, well.target, well.role];
    if (well.role === "standard") parts.push(`${well.quantity} ${well.unit}`);
    if (well.dilution && Number(well.dilution) !== 1) parts.push(`dilution ${well.dilution}`);
    parts.push(well.sample_amount && `${well.sample_amount} sampled`, well.group);
    parts.push(well.result === "–" ? "" : well.result);
    if (well.status === "excluded") parts.push(`excluded ${well.reason}`);
    return parts.filter(Boolean).join(" · ");
  }

  function draw() {
    const [look, key] = scheme();
    const at = new Map(plate.wells.map((well) => [`${well.row} ${well.column}`, well]));
    const cell = (row, column) => ({ "data-row": row, "data-column": column });
    const columns = [...Array(plate.columns).keys()];
    const head = element("line", "", { role: "row" });
    head.append(element("heading", "", cell(-1, -1)), ...columns.map((j) => element("heading", j + 1, cell(-1, j))));
    const lines = plate.rows.map((name, i) => {
      const line = element("line", "", { role: "row" });
      line.append(element("heading", name, cell(i, -1)));
      for (const j of columns) {
        const well = at.get(`${i} ${j}`);
        const node = element("well absent", "", { ...cell(i, j), role: "gridcell", id: `cell-${i}-${j}` });
        if (well) {
          const [colour, text] = look(well);
          const unused = well.role === "unused";
          node.className = `well ${unused ? "unused" : ""} ${well.status === "excluded" ? "excluded" : ""}`;
          node.style.backgroundColor = unused ? "" : colour;
          node.textContent = unused && text === well.sample ? "" : text;
          node.title = node.ariaLabel = describe(well);
          node.dataset.well = well.id;
        }
        line.append(node);
      }
      return line;
    });
    map.style.setProperty("--columns", plate.columns);
    map.classList.toggle("dense", plate.columns > 12);
    map.replaceChildren(head, ...lines);
    const entries = [...key, ["Unused", "", "unused"], ["Excluded", "", "excluded"]].map(([text, colour, kind]) => {
      const [entry, swatch] = [element("entry", text), element(`swatch ${kind ?? ""}`)];
      swatch.style.backgroundColor = colour;
      entry.prepend(swatch);
      return entry;
    });
    document.getElementById("key").replaceChildren(...entries);
    mark();
  }

  function chosen() {
    return plate.wells.filter((well) => selected.has(well.id));
  }

  function mark() {
    for (const node of map.querySelectorAll(".well")) {
      node.ariaSelected = selected.has(node.dataset.well);
      node.classList.toggle("cursor", node.id === `cell-${cursor.join("-")}`);
    }
    map.setAttribute("aria-activedescendant", `cell-${cursor.join("-")}`);
    const wells = chosen();
    document.getElementById("selection").textContent =
      wells.length === 1 ? describe(wells[0]) : `${wells.length || "No"} wells selected`;
  }

  function report() {
    const ids = (first, second) =>
      chosen().sort((a, b) => a[first] - b[first] || a[second] - b[second]).map((well) => well.id);
    Shiny.setInputValue("selected", { rows: ids("row", "column"), columns: ids("column", "row") });
  }

  // Select from the anchor to a place. A heading, at -1, stands for its whole row or column.
  function reach(place) {
    const within = (value, axis) => {
      const [low, high] = [anchor[axis], place[axis]].sort((a, b) => a - b);
      return anchor[axis] < 0 || (value >= low && value <= high);
    };
    const block = plate.wells.filter((well) => within(well.row, 0) && within(well.column, 1));
    selected = new Set([...kept, ...block.map((well) => well.id)]);
    cursor = place.map((value) => Math.max(value, 0));
    mark();
  }

  function begin(place, event) {
    if (!event.shiftKey) {
      kept = event.ctrlKey || event.metaKey ? selected : new Set();
      anchor = place;
    }
    reach(place);
  }

  function placeOf({ target }) {
    return "row" in target.dataset ? [Number(target.dataset.row), Number(target.dataset.column)] : null;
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
      const sizes = [plate.rows.length, plate.columns];
      const place = cursor.map((value, axis) => Math.min(Math.max(value + step[axis], 0), sizes[axis] - 1));
      if (command) cursor = place; // which moves on without selecting, until Space
      else begin(place, event);
    } else if (event.key === " ") begin(cursor, { ctrlKey: true });
    else if (event.key === "Escape") selected = new Set();
    else if (command && event.key === "a") begin([-1, -1], {});
    else if (command && event.key === "z") Shiny.setInputValue("undo_key", true, { priority: "event" });
    else return;
    event.preventDefault();
    mark();
    report();
  });

  document.addEventListener("paste", (event) => {
    const wells = chosen();
    if (event.target.closest?.("input, textarea") || !wells.length) return;
    event.preventDefault();
    const [top, left] = ["row", "column"].map((axis) => Math.min(...wells.map((well) => well[axis])));
    const block = plate.rows.slice(top).map(() => Array(plate.columns - left).fill(""));
    for (const well of plate.wells) {
      if (well.row >= top && well.column >= left) block[well.row - top][well.column - left] = well.id;
    }
    const text = event.clipboardData.getData("text/plain");
    Shiny.setInputValue("pasted", { wells: block, text }, { priority: "event" });
  });

  document.getElementById("colour").addEventListener("change", draw);
  Shiny.addCustomMessageHandler("plate", (message) => {
    for (const step of ["plate", "ask"]) document.getElementById(`step-${step}`).hidden = !message.wells;
    if (!message.wells) return;
    const moved = message.plate !== plate.plate;
    plate = message;
    if (moved) selected = new Set();
    draw();
    if (moved) report();
  });
})();
