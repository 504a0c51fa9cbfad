// Files go straight to the server's own route, which has a size limit and keeps them in memory.
(() => {
  const drop = document.getElementById("drop");
  const note = document.getElementById("upload-note");

  function say(text, failed = false) {
    note.textContent = text;
    note.className = failed ? "alert alert-danger" : "hint";
    if (failed) note.scrollIntoView({ block: "nearest" });
  }

  async function send(kind, files) {
    const most = Number(drop.dataset.most);
    if (files.reduce((total, file) => total + file.size, 0) > most) {
      return say(`The files may have ${most / 1e6} MB in all.`, true);
    }
    for (const [i, file] of files.entries()) {
      say(`Taking file ${i + 1} of ${files.length}…`);
      const query = new URLSearchParams({ name: file.name });
      if (i < files.length - 1) query.set("more", "");
      try {
        const response = await fetch(`upload/${kind}?${query}`, { method: "POST", body: file });
        if (!response.ok) return say(await response.text(), true);
      } catch {
        return say(`${file.name} could not be taken. Of a folder, choose the files within.`, true);
      }
    }
    say("");
  }

  document.addEventListener("change", async ({ target }) => {
    if (!target.matches("input[data-kind]")) return;
    await send(target.dataset.kind, [...target.files]);
    target.value = "";
  });
  document.addEventListener("dragover", (event) => {
    event.preventDefault();
    drop.classList.add("over");
  });
  document.addEventListener("dragleave", () => drop.classList.remove("over"));
  document.addEventListener("drop", (event) => {
    event.preventDefault();
    drop.classList.remove("over");
    send("results", [...event.dataTransfer.files]);
  });
  document.addEventListener("click", ({ target }) => {
    if (target.id === "calibrate") document.querySelector("[data-kind=calibration]").click();
    const index = target.dataset?.remove;
    if (index) Shiny.setInputValue("remove", Number(index), { priority: "event" });
  });

  // A new result is brought into view.
  let seen;
  new MutationObserver(() => {
    const results = document.getElementById("step-results");
    if (results && seen !== results.dataset.number) results.scrollIntoView({ behavior: "smooth" });
    seen = results?.dataset.number;
  }).observe(document.getElementById("result"), { childList: true });
})();
