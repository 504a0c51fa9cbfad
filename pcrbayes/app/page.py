"""The parts of the page that never change."""

from htmltools import Tag, TagChild, tags
from shiny import ui

from pcrbayes.app.layout import FIELDS
from pcrbayes.app.workspace import MOST_BYTES

ROLES = {"": "", "unknown": "Unknown", "standard": "Standard", "blank": "Blank (NTC)"}
ROLES |= {"positive": "Positive control", "no_rt": "No-RT control", "unused": "Unused"}
_LABELS = {name: name.title() for name in FIELDS}
_LABELS |= {"quantity": "Standard's quantity", "sample_amount": "Litres or grams sampled"}
_EXAMPLES = {"unit": "copies", "dilution": "10 for 1:10", "group": "treated"}
_SERIES = {
    "standards": "Standards",
    "dilutions": "Dilutions of a sample",
    "samples": "Numbered samples",
}


def page() -> Tag:
    return ui.page_fluid(
        ui.head_content(
            tags.link(rel="stylesheet", href="static/app.css"), tags.link(rel="icon", href="data:,")
        ),
        tags.header(
            tags.h1("pcrbayes"),
            tags.p("From a plate to DNA quantities. Nothing leaves this computer."),
        ),
        _step("files", "1. Your files", _files()),
        _step("plate", "2. The plate", _plate(), hidden=True),
        _step(
            "ask",
            "3. Your question",
            ui.output_ui("questions"),
            ui.output_ui("options"),
            # Apart from its button, which may be redrawn while a file is being chosen.
            tags.input(type="file", data_kind="calibration", hidden=True),
            _fit(),
            hidden=True,
        ),
        ui.output_ui("result"),
        tags.script(src="static/uploads.js"),
        tags.script(src="static/plate.js"),
        title="pcrbayes",
        lang="en",
    )


def _step(name: str, title: str, *parts: TagChild, hidden: bool = False) -> Tag:
    return tags.section(tags.h2(title), *parts, id=f"step-{name}", hidden=hidden or None)


def file_button(text: str, kind: str, style: str = "btn-outline-secondary") -> Tag:
    """Return a button whose files go to the server's own route, and not through Shiny's."""
    field = tags.input(
        type="file", data_kind=kind, multiple=kind == "results" or None, class_="visually-hidden"
    )
    return tags.label(text, field, class_=f"btn btn-sm {style}")


def button(name: str, text: str, style: str = "btn-outline-secondary") -> Tag:
    return ui.input_action_button(name, text, class_=f"btn-sm {style}")


def _files() -> list[TagChild]:
    hint = f"Cts, raw curves, counts or droplet amplitudes; up to {MOST_BYTES // 10**6} MB in all."
    return [
        tags.div(
            tags.div(
                tags.strong("Drop your instrument's exports here"), tags.div(hint, class_="hint")
            ),
            file_button("Choose files", "results", "btn-primary"),
            button("demo", "Try the demo plate"),
            id="drop",
            data_most=str(MOST_BYTES),
        ),
        tags.div(id="upload-note", role="status"),
        ui.output_ui("understood"),
        ui.output_ui("reading"),
    ]


def _plate() -> list[TagChild]:
    colours = {"role": "Role", "sample": "Sample", "value": "Ct or positives"}
    how = (
        "Drag, or use the arrow keys with Shift, to select wells. Ctrl or ⌘ adds to a selection, "
        "and a heading takes its row or column."
    )
    toolbar = tags.div(
        ui.output_ui("shown"),
        ui.input_radio_buttons("colour", "Colour by", colours, inline=True),
        tags.div(
            button("undo", "Undo"),
            tags.a(
                "Save layout",
                href="download/current-layout.csv",
                download="",
                class_="btn btn-sm btn-outline-secondary",
            ),
            file_button("Use a saved layout", "layout"),
            class_="buttons",
        ),
        class_="toolbar",
    )
    grid = tags.div(
        tags.div(
            id="map", role="grid", tabindex="0", aria_label="Plate map", aria_multiselectable="true"
        ),
        tags.div(id="key"),
        tags.p(how, class_="hint"),
        ui.output_ui("laid_out"),
    )
    side = tags.div(tags.p(id="selection", role="status"), _editor(), ui.output_ui("preview"))
    return [toolbar, tags.div(grid, side, class_="plate")]


def _editor() -> TagChild:
    fields = [
        ui.input_select("set_role", "Role", ROLES)
        if name == "role"
        else ui.input_text(
            f"set_{name}",
            _LABELS[name],
            placeholder=_EXAMPLES.get(name),
        )
        for name in FIELDS
    ]
    return ui.navset_underline(
        ui.nav_panel(
            "Set",
            tags.div(*fields, class_="fields"),
            button("apply", "Apply to the selection", "btn-primary"),
            button("forget", "Back to the file's"),
            tags.p(
                "An empty field changes nothing. Replicates share a sample name.", class_="hint"
            ),
        ),
        ui.nav_panel(
            "Series",
            tags.div(
                ui.input_select("series_kind", "Fill with", _SERIES),
                ui.input_select(
                    "series_order", "Going", {"rows": "Along rows", "columns": "Down columns"}
                ),
                ui.input_numeric("series_first", "First quantity", 100_000),
                ui.input_numeric("series_fold", "Fold at each step", 10),
                ui.input_numeric("series_each", "Replicates", 3, min=1),
                ui.input_text("series_name", "Name"),
                class_="fields",
            ),
            button("fill", "Fill the selection", "btn-primary"),
        ),
        ui.nav_panel(
            "Paste",
            ui.input_select("paste_field", "The cells are the wells'", _LABELS),
            tags.p(
                "Copy a block in your spreadsheet, click the well of its top left cell, "
                "and press Ctrl+V or ⌘V.",
                class_="hint",
            ),
        ),
        ui.nav_panel(
            "Exclude",
            ui.input_text("reason", "Reason", placeholder="bubble"),
            button("exclude", "Exclude the selection", "btn-primary"),
        ),
    )


def _fit() -> Tag:
    fit = ui.input_action_button("fit", "Fit", class_="btn-primary", disabled=True)
    cancel = ui.input_action_button(
        "cancel", "Cancel", class_="btn-outline-secondary", disabled=True
    )
    return tags.div(fit, cancel, ui.output_ui("progress"), class_="run")
