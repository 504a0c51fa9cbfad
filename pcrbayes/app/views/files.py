"""The list of files, each with its options, and what the reader said of them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from pcrbayes.app.views.fields import Field, choice, field
from pcrbayes.app.wording import on_screen
from pcrbayes.io.carried import CHANNEL
from pcrbayes.io.draft import HAS_CT
from pcrbayes.io.headers import headings_in
from pcrbayes.io.notes import census, count, listing
from pcrbayes.project.opening import Opening
from pcrbayes.project.state import File
from pcrbayes.project.study import Study

_KINDS = {"fit": "saved fit", "unneeded": "not needed", "unread": "not used"}


def file_list(study: Study) -> list[dict[str, Any]]:
    """List every file. The amplitude files of one run are one entry, and share their options."""
    joined = study.plates.joined
    sources = {name: x for x, names in (joined.files if joined else {}).items() for name in names}
    entries: dict[tuple[str, str], list[File]] = {}
    for file in study.project.files:
        together = study.openings[file.name].kind == "amplitudes" and file.name in sources
        group = ("run", sources[file.name]) if together else ("file", file.name)
        entries.setdefault(group, []).append(file)
    return [_entry(study, files, sources.get(files[0].name)) for files in entries.values()]


def _entry(study: Study, files: Sequence[File], source: str | None) -> dict[str, Any]:
    first, opening, joined = files[0], study.openings[files[0].name], study.plates.joined
    problem, kind = study.problems.get(first.name, ""), _KINDS.get(opening.kind, opening.kind)
    if joined and first.name in joined.repeats:
        kind = "repeats another file"
    elif joined and opening.kind == "layout" and first.plates is not None and not problem:
        kind = f"layout of {listing(joined.plates.get(x, x.file) for x in first.plates)}"
    elif first.name == study.answers.calibration:
        kind = "calibration"
    others = f" and {count(len(files) - 1, 'other file')}" if len(files) > 1 else ""
    return {
        "names": [file.name for file in files],
        "title": first.name + others,
        "kind": "not used" if problem else kind,
        "problem": on_screen(problem),
        # With no results at all, this may be the file that was meant to have them.
        "remark": on_screen(opening.problem) if joined is None and not problem else "",
        "is_fit": opening.kind == "fit",
        "options": _options(study, first, opening, source),
        "columns": [
            field("text", "columns", first.reading.columns.get(name), name, item=name)
            for name in dict.fromkeys([*_headings(opening), *first.reading.columns])
        ],
    }


@lru_cache(maxsize=64)
def _headings(opening: Opening) -> tuple[str, ...]:
    # Large files of signals are slow to open again, and their columns are the instrument's.
    tabular = opening.kind in ("results", "layout", "sample sheet", "unread", "unneeded")
    return headings_in(opening.origin.source) if tabular else ()


def _options(study: Study, file: File, opening: Opening, source: str | None) -> list[Field]:
    """Offer the options that bear on this file, and any that it already has."""
    reading, joined, kind = file.reading, study.plates.joined, opening.kind
    rows = joined.by_source.get(source) if joined and source else None
    doubtful = kind != "fit" and rows is None and file.name in study.problems
    doubtful &= kind not in ("layout", "sample sheet")
    cts = doubtful or (rows is not None and bool(rows[HAS_CT].any()))
    digital = doubtful or (
        rows is not None and bool((rows["partitions"].notna() | (rows["partition"] != "")).any())
    )
    fields = []
    if kind == "layout" and joined:
        plates = list(joined.plates) if file.plates is None else file.plates
        chosen = [joined.plates[plate] for plate in plates if plate in joined.plates]
        names = dict.fromkeys(joined.plates.values())
        fields.append(choice("checks", "plates", chosen, "Describes the plates", list(names)))
    if cts or reading.cycles:
        fields.append(field("text", "cycles", reading.cycles))
    if cts or reading.ct_from:
        origins = {"instrument": "the instrument", "curves": "the curves"}
        fields.append(choice("select", "ct_from", reading.ct_from, None, origins, "as found"))
    if digital or reading.partition_volume:
        fields.append(field("text", "partition_volume", reading.partition_volume))
    if kind == "amplitudes":
        origins = {"amplitudes": "the amplitudes", "instrument": "the instrument"}
        fields.append(choice("select", "calls_from", reading.calls_from, None, origins, "as found"))
        channels = [] if rows is None else rows[CHANNEL].dropna().unique().tolist()
        for channel in dict.fromkeys([*channels, *reading.thresholds]):
            text, value = f"Threshold of {channel}", reading.thresholds.get(channel)
            fields.append(field("text", "thresholds", value, text, item=channel))
    if kind in ("results", "unread", "unneeded") or reading.as_layout:
        text = "This is a layout or a sample sheet, and not results"
        fields.append(field("check", "as_layout", reading.as_layout, text))
    return fields


def reading_notes(study: Study) -> dict[str, Any] | None:
    if study.wells is None:
        return None
    # A file that is not used has its reason beside it.
    unused = tuple(f"{name} was not used. " for name in study.problems)
    notes = [note for note in study.wells.attrs["notes"] if not note.startswith(unused)]
    return {
        "census": census(study.wells),
        "warnings": [on_screen(note) for note in notes if note in study.warnings],
        "others": [on_screen(note) for note in notes if note not in study.warnings],
    }


def settings_fields(study: Study) -> list[Field]:
    settings = study.project.settings
    return [
        field("text", "max_ct", settings.max_ct, example="38"),
        field("text", "sample_from", ", ".join(settings.sample_from), example="site, date"),
        field("text", "name_pattern", settings.name_pattern, example="{plant}_{week}"),
    ]
