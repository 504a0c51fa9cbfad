"""The parts of the page that follow the workspace. Users' text is only ever given as text."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from htmltools import Tag, TagChild, tags
from shiny import ui

from pcrbayes.app import choices
from pcrbayes.app.page import button
from pcrbayes.app.workspace import Reading, Result, Workspace
from pcrbayes.errors import InputError
from pcrbayes.io import require_quantities
from pcrbayes.io.notes import GUESS, census, listing
from pcrbayes.report.text import chance, interval
from pcrbayes.results.flags import explain
from pcrbayes.signals.record import Signals
from pcrbayes.signals.traces import Droplets

_MOST_FILES = 4
_CONTROLS = {
    "--layout": "the plate map",
    "--cycles": "“Cycles run”",
    "--partition-volume": "“Partition, nL”",
    "--thresholds TARGET=AMPLITUDE": "a threshold",
}
_NAMES = {"results.xlsx": "Workbook", "report.html": "Report", "results.zip": "Everything, zipped"}
_SOURCE = {
    "sample_amount": "Amount sampled",
    "sample_unit": "Its unit, such as L",
    "elution_volume": "Extract, µL",
    "template_volume": "Extract in a well, µL",
    "recovery": "Recovery, 0 to 1",
}


def alert(text: str, kind: str = "warning") -> Tag:
    return tags.div(_without_flags(text), class_=f"alert alert-{kind}", role="alert")


def _select(name: str, text: str, options: Iterable[str], value: Any, none: str) -> Tag:
    """Shiny would trust a label, so the options are built here."""
    listed = [
        tags.option(each or none, value=each, selected=each == value or None)
        for each in ("", *options)
    ]
    field = tags.select(*listed, id=name, class_="shiny-input-select form-select")
    return tags.div(
        tags.label(text, {"for": name}, class_="control-label"),
        field,
        class_="form-group shiny-input-container",
    )


def _number(name: str, text: str, answers: dict[str, Any]) -> Tag:
    value: Any = answers.get(name)
    return ui.input_numeric(name, text, value)


def understood(space: Workspace) -> list[TagChild]:
    if not space.files:
        return []
    chips = [
        tags.span(
            file.name,
            tags.button("×", data_remove=str(i), aria_label=f"Remove {file.name}"),
            class_="chip",
        )
        for i, file in enumerate(space.files[:_MOST_FILES])
    ]
    rest = f"and {len(space.files) - _MOST_FILES} more" if len(space.files) > _MOST_FILES else ""
    parts: list[TagChild] = [tags.div(*chips, rest, button("again", "Start again"), class_="chips")]
    if space.reading and space.base.wells is None:
        return [*parts, tags.p("Reading…", class_="hint")]
    if space.base.wells is None:
        return [*parts, alert(space.base.error, "danger")]
    return parts + _notes(space.base)


def laid_out(space: Workspace) -> list[TagChild]:
    """Say what the layout has changed. This stands under the map, which so keeps its place."""
    parts: list[TagChild] = [alert(text, "info")] if (text := lacking(space)) else []
    if space.current is space.base or space.current.wells is None or space.base.wells is None:
        return parts
    return parts + _notes(space.current, space.base.wells.attrs["notes"])


def _notes(reading: Reading, known: Sequence[str] = ()) -> list[TagChild]:
    assert reading.wells is not None
    notes = [note for note in reading.wells.attrs["notes"] if note not in known]
    warned = [
        note
        for note in notes
        if note in reading.warnings or note.startswith((GUESS, "Of those unused"))
    ]
    others = (tags.li(_without_flags(note)) for note in notes if note not in warned)
    return [
        tags.p(tags.strong(census(reading.wells))),
        *map(alert, warned),
        tags.ul(*others, class_="hint notes"),
    ]


def _without_flags(text: str) -> str:
    """Name the page's controls where a message names the command's flags."""
    text = re.sub(r" \(\w+= in Python\)", "", text)
    text = re.sub(r"--column THEIRS=(\w+)", r"“Pick the columns” (\1)", text)
    text = re.sub(r"(?<=\. )--layout", "The plate map", text)
    for flag, control in _CONTROLS.items():
        text = text.replace(flag, control)
    return text


def reading(space: Workspace) -> TagChild:
    """Offer the options of `read`: openly, if it failed or had to guess."""
    if not space.files:
        return None
    base, answers = space.base, space.answers
    picks = [
        _select(
            f"column_{name}",
            "Ct" if name == "ct" else name.title(),
            base.headings,
            answers.get(f"column_{name}"),
            "as found",
        )
        for name in choices.PICKED
    ]
    others = [
        _number("cycles", "Cycles run", answers),
        _number("partition_volume", "Partition, nL", answers),
        _select(
            "ct_from", "Cts from", ["instrument", "curves"], answers.get("ct_from"), "as found"
        ),
        _select(
            "calls_from",
            "Droplet calls from",
            ["amplitudes", "instrument"],
            answers.get("calls_from"),
            "as found",
        ),
    ]
    others += [
        ui.input_numeric(
            f"threshold_{i}", f"Threshold of {target}", answers.get("thresholds", {}).get(target)
        )
        for i, target in enumerate(droplet_targets(base))
    ]
    return tags.details(
        tags.summary("Pick the columns, or change how the files are read"),
        tags.div(*picks * bool(base.headings), *others, class_="fields wide"),
        button("reread", "Read again", "btn-primary"),
        open=bool(base.error or GUESS in base.warnings) or None,
    )


def droplet_targets(base: Reading) -> list[str]:
    signals = None if base.wells is None else base.wells.attrs.get("signals")
    traces = signals.traces if isinstance(signals, Signals) else {}
    return [*dict.fromkeys(key[2] for key, trace in traces.items() if isinstance(trace, Droplets))]


def shown(space: Workspace) -> TagChild:
    """Offer a choice of plate, and of target in a multiplex."""
    plates, targets = ([*dict.fromkeys(row[i] for row in space.layout.base)] for i in (0, 2))
    return tags.div(
        _select("plate", "Plate", plates[1:], None, plates[0]) if len(plates) > 1 else None,
        _select("target", "Target", targets, None, "all") if space.layout.multiplex else None,
        class_="choosers",
    )


def lacking(space: Workspace) -> str:
    """Say what the plate still needs before it can be fitted."""
    if space.current.wells is None:
        return (
            f"{space.current.error} Change those wells, or undo."
            if space.base.wells is not None
            else ""
        )
    try:
        asked = space.answers.get("question") == "amount"
        require_quantities(space.current.wells, space.answers.get("control") if asked else None)
    except InputError as error:
        first, *_, last = str(error).split(". ")
        spike = last.replace("give --control", "choose it under “Your question”")
        return (
            f"{first}. Select wells on the map, and say what they hold. {spike * (spike != last)}"
        )
    return ""


def question(space: Workspace) -> TagChild:
    asked = {"amount": "How much is there?", "change": "How much did it change?"}
    chosen: Any = space.answers.get("question") or []  # which selects none
    return ui.input_radio_buttons("question", None, asked, selected=chosen, inline=True)


def options(space: Workspace) -> TagChild:
    facts, answers = space.facts, space.answers
    if facts is None or not answers.get("question"):
        return tags.p("Choose one, and only the options that it needs will appear.", class_="hint")
    parts = _change(facts, answers) if answers["question"] == "change" else _amount(space, facts)
    if facts.kind == "joint" and not (
        answers["question"] == "amount" and answers.get("per_source")
    ):
        parts.append(_number("template_volume", _SOURCE["template_volume"], answers))
    more = [ui.input_numeric("seed", "Random seed", answers.get("seed", 1), min=0)]
    if answers["question"] == "change":
        more.append(
            ui.input_text(
                "formula",
                "A formula of your own",
                answers.get("formula", ""),
                placeholder="drug * time",
            )
        )
    return tags.div(
        *parts,
        tags.details(
            tags.summary("More"),
            tags.div(*more, class_="fields wide"),
            open=bool(answers.get("formula")) or None,
        ),
    )


def _amount(space: Workspace, facts: choices.Facts) -> list[TagChild]:
    answers, parts = space.answers, list[TagChild]()
    if facts.kind == "qpcr" and not facts.has_standards:
        if space.calibration:
            return [
                tags.p(
                    f"The calibration is {space.calibration}. ",
                    button("uncalibrate", "Do without it"),
                )
            ]
        text = "There are no standards, so numbers above about 100 copies will be rough. "
        style = "btn btn-sm btn-outline-secondary"
        choose = tags.button("Use a saved calibration (fit.nc)", id="calibrate", class_=style)
        parts.append(tags.p(text, choose))
    if len(facts.targets) > 1 and facts.kind in ("qpcr", "joint"):
        parts.append(
            _select("control", "Internal control", facts.targets, answers.get("control"), "none")
        )
    parts.append(
        ui.input_checkbox(
            "per_source",
            "Give amounts per litre or gram sampled",
            bool(answers.get("per_source")),
            width="100%",
        )
    )
    if answers.get("per_source"):
        fields = [
            ui.input_text(name, text, answers.get(name, ""))
            if name == "sample_unit"
            else _number(name, text, answers)
            for name, text in _SOURCE.items()
        ]
        hint = (
            "These are for all samples. Leave empty any that your files or layout have as a column."
        )
        parts += [tags.div(*fields, class_="fields wide"), tags.p(hint, class_="hint")]
    return parts


def _change(facts: choices.Facts, answers: dict[str, Any]) -> list[TagChild]:
    column, parts = facts.compared(answers), list[TagChild]()
    if len(facts.targets) > 1:
        names = {target: tags.span(target) for target in facts.targets}
        chosen = list(answers.get("reference") or ())
        parts.append(
            ui.input_checkbox_group(
                "reference", "Reference genes", names, selected=chosen, inline=True, width="100%"
            )
        )
    levels = facts.groups[column] if column else facts.samples
    usual = "the usual" if column else "nothing"
    parts.append(
        tags.div(
            _select("compare", "Compare", facts.groups, column, "each sample"),
            _select("baseline", "Relative to", levels, answers.get("baseline"), usual),
            class_="fields wide",
        )
    )
    hint = "To compare treatments, give the samples a group on the plate map."
    return [*parts, None if facts.groups else tags.p(hint, class_="hint")]


def progress(space: Workspace) -> TagChild:
    if space.running:
        stage, share = space.worker.progress()
        return tags.div(
            tags.progress(value=None if share is None else f"{share:.2f}"),
            f"{stage}…",
            role="status",
        )
    if error := space.result.outcome.error:
        return alert(error, "danger")
    if space.result.command and space.facts is not None and _is_stale(space):
        return tags.span("The results below are from before your last change.", class_="hint")
    return None


def _is_stale(space: Workspace) -> bool:
    try:
        return space.request()[1:] != (space.result.command, space.result.layout)
    except InputError:
        return True


def result(result: Result, names: Iterable[str]) -> TagChild:
    outcome, names = result.outcome, [*names, "results.zip"]
    if not outcome.files:
        return None

    def link(name: str) -> Tag:
        style = "btn btn-sm btn-primary" if name in _NAMES else "file"
        return tags.a(_NAMES.get(name, name), href=f"download/{name}", download="", class_=style)

    needs = listing(name for name in ("layout.csv", "demo.csv") if name in names)
    return tags.section(
        tags.h2("4. Results"),
        *map(alert, outcome.warnings),
        tags.div(*(link(name) for name in _NAMES if name in names), class_="buttons"),
        tags.p(*(link(name) for name in names if name not in _NAMES)),
        tags.p(
            f"To get the same again, run this beside your files{f' and {needs}' * bool(needs)}:",
            class_="hint",
        ),
        tags.pre(result.command, id="command"),
        tags.iframe(src=f"report?{result.number}", title="Report")
        if outcome.table is None
        else _table(outcome.table),
        id="step-results",
        data_number=str(result.number),
    )


def _table(table: pd.DataFrame) -> Tag:
    """Show new samples from a calibration, which have no report."""
    rows = [
        (
            row.target,
            row.sample,
            interval(row.estimate, row.lower, row.upper, row.flags),
            row.unit,
            chance(row.presence),
            row.call,
            row.flags,
        )
        for row in table.itertuples()
    ]
    headings = "Target", "Sample", "Estimate (95% interval)", "Unit", "Presence", "Call", "Flags"
    body = tags.tbody(*(tags.tr(*map(tags.td, row)) for row in rows))
    meanings = (tags.li(f"{flag}: {text}") for flag, text in explain(table["flags"]).items())
    return tags.div(
        tags.table(tags.thead(tags.tr(*map(tags.th, headings))), body, class_="table table-sm"),
        tags.ul(*meanings, class_="hint"),
    )
