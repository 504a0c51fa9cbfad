// The question, the button that fits it, and the results.
import { act, onScreen, screen } from "./channel.js";
import { alert, button, byId, draw, h } from "./dom.js";
import { field } from "./fields.js";

const MAIN_FILES = { "results.xlsx": "Workbook", "report.html": "Report", "results.zip": "Everything, zipped" };
let progress = { stage: "Starting", share: null };
let seenResult;

function drawQuestion(question) {
  const change = (parts, control) => act("answer", parts, control);
  const row = ({ fields, hint }) =>
    h(
      "div",
      { "data-key": fields[0]?.name },
      h("div", { class: "fields wide" }, fields.map((each) => field(each, change))),
      hint && h("p", { class: "hint" }, hint),
    );
  const formula = h("p", { "data-key": "made" }, "The formula that this makes: ", h("code", { id: "formula" }, question.formula));
  draw(byId("question"), question.rows.map(row), question.formula && formula);
}

function status() {
  return h("span", { role: "status", id: "progress" }, h("progress", { value: progress.share }), `${progress.stage}…`);
}

function drawRun({ run, question }) {
  // Fit stays enabled while an answer is lacking, since the click may follow the typing of it.
  const fit = button("Fit", () => act("fit"), { id: "fit", primary: true, disabled: run.running });
  const cancel = button("Cancel", () => act("cancel"), { id: "cancel", disabled: !run.running });
  draw(
    byId("run"),
    h("div", { "data-key": "buttons", class: "buttons" }, question && fit, cancel, run.running && status()),
    question && [alert(run.lacking, "info"), alert(run.without)],
    alert(run.failure, "danger"),
  );
}

const printReport = () => open("report?print", "_blank");

function drawResult(result) {
  const address = (name) => `download/${name.split("/").map(encodeURIComponent).join("/")}`;
  const link = (name, text = name, style = "file") => h("a", { href: address(name), download: "", class: style }, text);
  const main = Object.entries(MAIN_FILES).filter(([name]) => result.files.includes(name));
  const others = result.files.filter((name) => !(name in MAIN_FILES));
  const figures = others.filter((name) => name.startsWith("figures/"));
  byId("step-results").classList.toggle("outdated", Boolean(result.outdated));
  draw(
    byId("result"),
    h("div", { "data-key": "alerts" }, alert(result.outdated, "danger"), alert(result.saved_fit, "info"), result.warnings.map((text) => alert(text))),
    h("div", { class: "buttons" }, main.map(([name, text]) => link(name, text, "btn btn-sm btn-primary")), button("Print the report", printReport)),
    h("p", {}, others.filter((name) => !figures.includes(name)).map((name) => link(name))),
    figures.length > 0 &&
      h("details", { id: "figures" }, h("summary", {}, "Figures"), figures.map((name) => link(name, name.replace("figures/", "")))),
    result.command && [
      h("p", { class: "hint" }, "To get the same results again, download the project file above, and run this beside it:"),
      h("pre", { id: "command" }, result.command),
    ],
    h("iframe", { src: `report?${result.identity}${result.outdated && "-outdated"}`, title: "Report" }),
  );
}

onScreen((sent) => {
  const { question, run, result } = sent;
  byId("step-ask").hidden = !question && !run.running && !run.failure;
  byId("step-results").hidden = !result;
  if (!run.running) progress = { stage: "Starting", share: null };
  if (question) drawQuestion(question);
  else draw(byId("question"));
  drawRun(sent);
  if (result) drawResult(result);
  else draw(byId("result"));
  if (result && seenResult !== undefined && seenResult !== result.identity && !sent.reply) {
    byId("step-results").scrollIntoView({ behavior: "smooth" });
  }
  seenResult = result?.identity ?? null;
});

Shiny.addCustomMessageHandler("progress", (message) => {
  progress = message;
  if (screen()) drawRun(screen());
});

// A frame prints only as much as it shows, so the report is printed from a tab of its own.
document.addEventListener("keydown", (event) => {
  if (!(event.ctrlKey || event.metaKey) || event.key !== "p" || !screen()?.result) return;
  event.preventDefault();
  printReport();
});
