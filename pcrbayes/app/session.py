"""One open page: what its controls do to the workspace, and what it redraws when that changes."""

import csv
from collections.abc import Callable, Iterable
from typing import Any

from htmltools import TagChild, tags
from shiny import Inputs, Outputs, Session, reactive, render, ui

from pcrbayes.app import choices, plate, views
from pcrbayes.app.layout import FIELDS, Row, series
from pcrbayes.app.workspace import Workspace
from pcrbayes.errors import InputError

# These answers decide which others are asked for.
_BRANCHES = ("question", "per_source", "compare")
_FIRSTS = {
    "standards": ("First quantity", 100_000),
    "dilutions": ("First dilution", 1),
    "samples": ("First number", 1),
}


def connect(space: Workspace, input: Inputs, output: Outputs, session: Session) -> None:
    page = _Page(space, input, output, session)
    page.files()
    page.layout()
    page.question()


class _Page:
    def __init__(self, space: Workspace, input: Inputs, output: Outputs, session: Session) -> None:
        self.space, self.input, self.output, self.session = space, input, output, session

    def value(self, name: str) -> Any:
        return self.input[name]() if name in self.input else None

    def draw(self, name: str, view: Callable[[], TagChild | list[TagChild]], *topics: str) -> None:
        def drawn() -> TagChild:
            self.space.watch(*topics)
            return ui.TagList(view())

        self.output(id=name, suspend_when_hidden=False)(render.ui(drawn))

    def on(self, name: str, action: Callable[[], Any]) -> None:
        @reactive.effect
        @reactive.event(self.input[name])
        def _() -> None:
            try:
                action()
            except InputError as error:
                ui.notification_show(str(error), type="error", duration=8)

    def files(self) -> None:
        space = self.space

        def reread() -> None:
            space.reread(files=True)
            space.tell("files")

        def remove() -> None:
            space.files = [file for i, file in enumerate(space.files) if i != self.input.remove()]
            reread()

        def with_choices() -> None:
            names = *choices.READING, *(f"column_{name}" for name in choices.PICKED)
            targets = views.droplet_targets(space.base)
            space.answers |= {name: self.value(name) for name in names}
            space.answers["thresholds"] = {
                name: self.value(f"threshold_{i}") for i, name in enumerate(targets)
            }
            reread()

        actions = {
            "demo": space.take_demo,
            "again": space.start_again,
            "remove": remove,
            "reread": with_choices,
        }
        for name, action in actions.items():
            self.on(name, action)
        self.draw("understood", lambda: views.understood(space), "files")
        self.draw("reading", lambda: views.reading(space), "base")

    def shown(self) -> tuple[str, str]:
        """Return the plate on the map, and its target or "" for all."""
        rows, name, target = self.space.layout.base, self.value("plate"), self.value("target")
        plates = [row[0] for row in rows]
        known = self.space.layout.multiplex and any(row[2] == target for row in rows)
        return name if name in plates else next(iter(plates), ""), target if known else ""

    def selected(self, order: str = "rows") -> list[list[Row]]:
        name, target = self.shown()
        wells = (self.value("selected") or {}).get(order, ())
        if not (rows := self.space.layout.rows(name, map(str, wells), target)):
            raise InputError("Select some wells on the map first.")
        return rows

    def change(self, changes: Iterable) -> None:
        self.space.layout.change(changes)
        self.space.reread()
        self.space.tell("layout")

    def layout(self) -> None:
        space, value = self.space, self.value

        def apply() -> None:
            fields = {name: value(f"set_{name}") or "" for name in FIELDS}
            self.change((rows, fields) for rows in self.selected())
            for name in FIELDS:
                self.session.send_input_message(f"set_{name}", {"value": ""})

        def fill() -> None:
            wells = self.selected(value("series_order"))
            numbers = (value(f"series_{name}") or 0 for name in ("first", "fold", "each"))
            fields = series(value("series_kind"), len(wells), value("series_name"), *numbers)
            self.change(zip(wells, fields, strict=True))

        def paste() -> None:
            name, target = self.shown()
            block, field = value("pasted"), value("paste_field")
            cells = csv.reader(block["text"].splitlines(), delimiter="\t")
            texts = {
                well: text
                for row, line in zip(block["wells"], cells, strict=False)
                for well, text in zip(row, line, strict=False)
            }
            self.change(
                (rows, {field: texts[rows[0][1]]})
                for rows in space.layout.rows(name, texts, target)
            )

        def exclude() -> None:
            if not value("reason").strip():
                raise InputError("Give a reason. It stays with the results.")
            self.change(
                (rows, {"status": "excluded", "reason": value("reason")})
                for rows in self.selected()
            )

        def undo() -> None:
            space.layout.undo()
            self.change([])

        def ask_for_first() -> None:
            text, usual = _FIRSTS[value("series_kind")]
            ui.update_numeric("series_first", label=text, value=usual)

        def picture() -> TagChild:
            name, target = self.shown()
            rows = space.layout.rows(name, (value("selected") or {}).get("rows", ()), target)
            wells = space.base.wells
            source = (
                None
                if wells is None
                else plate.preview(wells, [row for well_rows in rows for row in well_rows])
            )
            return source and tags.img(src=source, alt="The selected wells' raw signals")

        actions = {
            "apply": apply,
            "fill": fill,
            "pasted": paste,
            "exclude": exclude,
            "undo": undo,
            "undo_key": undo,
            "series_kind": ask_for_first,
        }
        actions["forget"] = lambda: self.change((rows, None) for rows in self.selected())
        for name, action in actions.items():
            self.on(name, action)
        self.draw("shown", lambda: views.shown(space), "base")
        self.draw("laid_out", lambda: views.laid_out(space), "wells", "answers")
        self.draw("preview", picture, "base")

        @reactive.effect
        async def _() -> None:
            space.watch("base", "layout", "wells")
            shown = space.base.wells is not None
            message = (
                plate.plate_map(space.layout, space.current.wells, *self.shown()) if shown else {}
            )
            await self.session.send_custom_message("plate", message)

    def question(self) -> None:
        space = self.space
        branch = reactive.value(object())

        def keep(name: str) -> None:
            @reactive.effect(priority=1)
            def _() -> None:
                if space.answers.get(name) != (answer := self.input[name]()):
                    space.answers[name] = answer
                    space.tell("answers")
                    if name in _BRANCHES:
                        branch.set(object())

        for name in choices.ANSWERS:
            keep(name)

        def options() -> TagChild:
            branch.get()
            return views.options(space)

        def uncalibrate() -> None:
            space.calibration = None
            space.tell("calibration")

        for name, action in {
            "fit": space.fit,
            "cancel": space.cancel,
            "uncalibrate": uncalibrate,
        }.items():
            self.on(name, action)
        self.draw("questions", lambda: views.question(space), "base")
        self.draw("options", options, "facts", "calibration")
        self.draw(
            "progress", lambda: views.progress(space), "job", "answers", "wells", "calibration"
        )
        self.draw("result", lambda: views.result(space.result, space.downloads()), "result")

        @reactive.effect
        def _() -> None:
            space.watch("job", "answers", "wells")
            ready = bool(space.answers.get("question")) and not views.lacking(space)
            ui.update_action_button("fit", disabled=space.running or not ready)
            ui.update_action_button("cancel", disabled=not space.running)
