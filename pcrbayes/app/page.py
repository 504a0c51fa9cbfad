"""The parts of the page that never change. The scripts in `static` fill in the rest."""

from htmltools import Tag, TagChild, tags
from shiny import ui

from pcrbayes.project.state import MOST_BYTES
from pcrbayes.project.storage import MOST_PROJECT_BYTES, TOO_LARGE

_ROLES = {
    "": "",
    "unknown": "Unknown",
    "standard": "Standard",
    "blank": "Blank (NTC)",
    "positive": "Positive control",
    "no_rt": "No-RT control",
    "unused": "Unused",
}
_SERIES = {
    "standards": "Standards",
    "dilutions": "Dilutions of a sample",
    "samples": "Numbered samples",
}
_STOPPED = (
    "The command that serves this page has stopped, so nothing here works. Your project is saved. "
    "Run pcrbayes app again, and open it from the list of projects."
)


def page() -> Tag:
    return ui.page_fluid(
        ui.head_content(
            tags.link(rel="stylesheet", href="static/app.css"), tags.link(rel="icon", href="data:,")
        ),
        _header(),
        tags.div(id="library"),
        _step("files", "1. Your files", *_files(), hidden=False),
        tags.div(
            _step("plate", "2. The plates", *_plate()),
            _step("samples", "3. The samples", *_samples()),
            class_="set-up",
        ),
        _step("ask", "4. Your question", tags.div(id="question"), tags.div(id="run")),
        _step("results", "Results", tags.div(id="result")),
        tags.p("To print the results, press “Print the report” on the page.", class_="printed"),
        tags.div(id="notices", role="status"),
        tags.dialog(id="dialog"),
        tags.div(tags.p(_STOPPED, class_="alert alert-danger"), id="stopped", hidden=True),
        tags.script(src="static/main.js", type="module"),
        title="pcrbayes",
        lang="en",
    )


def _step(name: str, title: str, *parts: TagChild, hidden: bool = True) -> Tag:
    return tags.section(tags.h2(title), *parts, id=f"step-{name}", hidden=hidden or None)


def _button(name: str, text: str, primary: bool = False, kind: str = "button") -> Tag:
    style = "btn-primary" if primary else "btn-outline-secondary"
    return tags.button(text, id=name, type=kind, class_=f"btn btn-sm {style}")


def _text(name: str, text: str, example: str | None = None, value: str | None = None) -> Tag:
    control = tags.input(name=name, placeholder=example, value=value, class_="form-control")
    return tags.label(tags.span(text), control, class_="field")


def _select(name: str, text: str, options: dict[str, str]) -> Tag:
    listed = (tags.option(shown, value=value) for value, shown in options.items())
    control = tags.select(*listed, name=name, class_="form-select")
    return tags.label(tags.span(text), control, class_="field")


def _header() -> Tag:
    return tags.header(
        tags.h1("pcrbayes"),
        tags.div(id="project"),
        tags.div(
            _button("undo", "Undo"),
            _button("redo", "Redo"),
            _button("save-project", "Download the project"),
            _button("projects", "Projects"),
            _button("new-project", "New project"),
            class_="buttons",
        ),
        tags.div(id="banners"),
    )


def _files() -> list[TagChild]:
    hint = (
        "Instruments' exports, folders, layouts, sample sheets, saved fits and projects, up to "
        f"{MOST_BYTES // 10**6} MB in all. Nothing leaves this computer."
    )

    def chooser(name: str, text: str, style: str, folder: bool = False) -> Tag:
        control = tags.input(
            id=name, type="file", multiple=True, webkitdirectory=folder, class_="visually-hidden"
        )
        return tags.label(text, control, class_=f"btn btn-sm {style}")

    drop = tags.div(
        tags.div(tags.strong("Drop your files here"), tags.div(hint, class_="hint")),
        chooser("choose-files", "Choose files", "btn-primary"),
        chooser("choose-folder", "Choose a folder", "btn-outline-secondary", folder=True),
        _button("demo", "Try the demo plate"),
        id="drop",
        data_most=str(MOST_PROJECT_BYTES),
        data_refusal=TOO_LARGE,
    )
    return [drop, tags.div(id="files")]


def _plate() -> list[TagChild]:
    how = (
        "Drag, or use the arrow keys with Shift, to select wells. Ctrl or ⌘ adds or removes wells, "
        "and a heading takes its row or column. To copy a block from a spreadsheet, click the well "
        "of its top left cell and press Ctrl+V or ⌘V."
    )
    grid = tags.div(
        id="map", role="grid", tabindex="0", aria_label="Plate map", aria_multiselectable="true"
    )
    main = tags.div(grid, tags.div(id="key"), tags.div(id="unnamed"), tags.p(how, class_="hint"))
    side = tags.div(tags.div(id="selection", role="status"), _editor(), tags.div(id="preview"))
    return [tags.div(id="toolbar"), tags.div(main, side, class_="plate")]


def _editor() -> TagChild:
    set_wells = tags.form(
        tags.div(
            _text("sample", "Sample"),
            _text("target", "Target"),
            _select("role", "Role", _ROLES),
            _text("group", "The sample's group", "treated"),
            _text("quantity", "Standard's quantity"),
            _text("unit", "Its unit", "copies"),
            _text("dilution", "Dilution", "10 for 1:10"),
            class_="fields",
        ),
        tags.div(
            _button("apply", "Apply to the selection", True, "submit"),
            _button("forget", "Clear its edits"),
            class_="buttons",
        ),
        tags.p("An empty field changes nothing. Replicates share a sample name.", class_="hint"),
        id="set",
    )
    series = tags.form(
        tags.div(
            _select("kind", "Fill with", _SERIES),
            _select("order", "Going", {"rows": "Along rows", "columns": "Down columns"}),
            _text("first", "First quantity", value="100000"),
            _text("fold", "Fold at each step", value="10"),
            _text("replicates", "Replicates", value="3"),
            _text("name", "Name"),
            class_="fields",
        ),
        _button("fill", "Fill the selection", True, "submit"),
        id="series",
    )
    exclusion = tags.form(
        _text("reason", "Reason", "bubble"),
        tags.div(
            _button("exclude", "Exclude the selection", True, "submit"),
            _button("include", "Include it again"),
            class_="buttons",
        ),
        id="exclusion",
    )
    panels = {"Set": set_wells, "Series": series, "Exclude": exclusion}
    return ui.navset_underline(*(ui.nav_panel(name, form) for name, form in panels.items()))


def _samples() -> list[TagChild]:
    hint = (
        "Say what is known of each sample, such as its group, site, subject, date or volume. To "
        "copy a spreadsheet, include its headings and the samples' names, click any name here, and "
        "press Ctrl+V or ⌘V."
    )
    name = "A new column's name"
    adding = tags.form(
        tags.input(name="column", aria_label=name, placeholder=name, class_="form-control"),
        _button("add-column", "Add a column", kind="submit"),
        tags.span(id="suggestions"),
        id="new-column",
    )
    return [tags.p(hint, class_="hint"), adding, tags.div(id="sheet")]
