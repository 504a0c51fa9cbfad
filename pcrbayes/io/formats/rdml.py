"""RDML 1.0 to 1.4, and the LightCycler 96 files that extend it."""

import re
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import MELT, SIGNAL, UNCALLED
from pcrbayes.io.cells import cts
from pcrbayes.io.cells import numbers as parse_numbers
from pcrbayes.io.files import Documents, parse_xml
from pcrbayes.io.formats.contents import Contents
from pcrbayes.io.formats.cycles import FEWEST_CYCLES, LATEST_START, MOST_CYCLES, make_readings
from pcrbayes.io.formats.peaks import parse_peaks
from pcrbayes.io.formats.qpcr import apply_calls, set_cycles
from pcrbayes.io.notes import Notes, count
from pcrbayes.io.numerals import parse
from pcrbayes.io.table import Table, check_size
from pcrbayes.io.words import MISSING, position
from pcrbayes.signals.melts import Melt
from pcrbayes.signals.traces import Readings

_GUID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
# The points of curves are most of a document, and only their coordinates are kept.
_POINTS = ("adp", "mdp", "normFlour", "drvMel")
_UNITS = {"cop": "copies", "other": "units", "dil": "relative", "fold": "relative"}
_COUNTS = {"positives": "pos", "negatives": "neg", "uncertain": "undef"}
_PER_MICROLITRE = ("cop", "ng", "nMol")


@dataclass
class _Document:
    """What the reactions of every run refer to."""

    samples: dict[str, Element]
    has_targets: bool
    # LightCycler 96's findings, by run, reaction and target.
    findings: dict[tuple[str, str, str], dict[str, str]] = field(default_factory=dict)


def read_rdml(documents: Documents, ct_from: str | None, notes: Notes) -> Contents:
    """Make a table of each run."""
    source, members = documents.source, documents.members
    # CFX names the member after the experiment.
    name = next((name for name, xml in members.items() if re.search(rb"<(\w+:)?rdml", xml)), None)
    if name is None:
        raise InputError(
            f"{source} is XML or HTML, but not RDML. Export the results as CSV, text or Excel."
        )
    root = _parse(members.get("rdml_data.xml", members[name]), source)
    notes.add(f"{source} was read as RDML {root.get('version', '')}".strip() + ".")
    document = _Document(
        {sample.get("id", ""): sample for sample in root.findall("sample")},
        has_targets=root.find("experiment/run/react/data/tar") is not None,
    )
    if "calculated_data.xml" in members:
        document.findings = _roche_findings(members, source)
    elif any(map(_is_lightcycler_96, root.iterfind("experiment/run"))):
        notes.warn(
            f"{source} comes from a LightCycler 96 but lacks its calls. That software gives "
            "ordinary Cq values to negative reactions: give the .lc96p file instead."
        )

    runs = [run for run in root.findall("experiment/run") if run.find("react/data") is not None]
    digital = [r for r in root.findall("experiment/run") if r.find("react/partitions") is not None]
    melting = [run for run in runs if _is_only_melted(run)]
    melts = [_read_melts(run, document, source) for run in melting]
    runs = [run for run in runs if run not in melting]
    if melts and not runs and not digital:
        return Contents(melts=melts)
    corrected = any(_has(run, "corrCq") for run in runs)
    analysed = any(_has(run, "cq") for run in runs)
    if not analysed and (digital or not any(any(_curves(run).values()) for run in runs)):
        runs = []
    if not runs and not digital:
        raise InputError(
            f"{source} holds no Cq values, "
            + (
                "only corrCq, which is not the measured cycle"
                if corrected
                else "and no curves to take them from"
            )
            + ". Analyse the run in the instrument's software, and export it again."
        )
    if corrected and analysed and ct_from != "curves":
        notes.add(
            f"{source}: used the measured Cq, and not corrCq. The corrections made in the file, "
            "for efficiency, plates or artefacts, are therefore not applied."
        )
    readers = [_read_run] * len(runs) + [_read_partitions] * len(digital)
    runs += digital
    titles = [run.get("id", "") for run in runs]
    tables = []
    for number, (run, title) in enumerate(zip(runs, titles, strict=True), 1):
        if titles.count(title) > 1 or re.fullmatch(_GUID, title):
            title = f"run {number}"
        place = f"{source}, {title}" if len(runs) > 1 else source
        tables.append(readers[number - 1](run, document, place, title, notes))
    return Contents(tables, melts=melts, exported=True, run_file=True)


def _parse(xml: bytes, source: str) -> Element:
    return parse_xml(xml, source, _shrink)


def _shrink(element: Element) -> None:
    if element.tag in _POINTS:
        place = element.findtext("tmp" if element.tag == "mdp" else "cyc")
        reading = element.findtext("fluor")
        element.clear()
        element.text = place
        element.set("fluor", reading or "")


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _has(run: Element, tag: str) -> bool:
    """Tell whether any reaction has a value. A run that was never analysed may be full of NaN."""
    return any(not MISSING.fullmatch(_text(data, tag)) for data in run.iterfind("react/data"))


def _is_lightcycler_96(run: Element) -> bool:
    return bool(re.search(r"LightCycler\S* ?96", _text(run, "dataCollectionSoftware/name")))


def _reference(element: Element, tag: str) -> str:
    child = element.find(tag)
    return "" if child is None else child.get("id", "")


def _roche_findings(
    members: dict[str, bytes], source: str
) -> dict[tuple[str, str, str], dict[str, str]]:
    """Gather each reaction's call, standard and exclusion from LightCycler 96's own members."""
    calculated = _parse(members["calculated_data.xml"], source)
    graphs: dict[str, dict[str, str]] = {}
    findings = {}
    for run in calculated.iter("run"):
        for react in run.iter("react"):
            for graph in react.iter("factGraph"):
                finding = graphs[graph.get("id", "")] = {"call": _text(graph, "call")}
                findings[run.get("id", ""), react.get("id", ""), graph.get("targetId", "")] = (
                    finding
                )
    settings = [_parse(members[name], source) for name in members if name == "module_data.xml"]
    # An analysis comes second, since it holds the calls that the user has edited.
    for root in (calculated, *settings):
        for row in root.iter("absQuantDataSource"):
            for tag, column in {"call": "call", "standard": "quantity", "excluded": "omit"}.items():
                if value := _text(row, tag):
                    graphs.get(_text(row, "graphId"), {})[column] = value
    return findings


def _read_run(run: Element, document: _Document, source: str, title: str, notes: Notes) -> Table:
    rows, numbers, curves = [], [], _curves(run)
    for react in run.iterfind("react"):
        number = react.get("id", "")
        for data in react.iterfind("data"):
            target = _reference(data, "tar")
            excluded = data.find("excl") is not None and _text(data, "excl") != "false"
            rows.append(
                {"well": _well(number, run), "target": target, "ct": _text(data, "cq")}
                | {"status": "excluded" if excluded else "", SIGNAL: curves.get(data)}
                | ({MELT: melt} if (melt := _melt(data)) else {})
                | _sample(react, target, document)
                | document.findings.get((run.get("id", ""), number, target), {})
            )
            numbers.append(number)
    check_size(source, len(rows))
    # XML numbers always have a decimal point, as in a comma-separated file.
    table = Table(pd.DataFrame(rows, numbers, dtype=object), source, "reaction", ",", title)

    if document.has_targets:
        unused = (table.text("target") == "") & ~(cts(table)[0] > 0)
        table.leave_out(unused, "only the dyes that they do not use, with no target or Cq", notes)
    if len(table.cells):
        _check_analysed(table, run, notes)
    if "scaled" in table:
        notes.add(f"{source}: quantities per µL were multiplied by each reaction's volume.")
    if document.findings:
        _refine_lightcycler(table, notes)
    cycles = {parse((point.text or "").strip(), ".") or 0 for point in run.iter("adp")}
    if max(cycles, default=0) > 0:
        set_cycles(table, max(cycles), "its curves show", notes)
        if _is_lightcycler_96(run) and (beyond := cts(table)[0] > max(cycles)).any():
            table.put("ct", "", beyond)
            notes.add(f"{source}: a Cq beyond the run is a non-detect ({table.lines(beyond)}).")
    return table


def _check_analysed(table: Table, run: Element, notes: Notes) -> None:
    reactions = count(len(table.cells), "reaction")
    if not _has(run, "cq"):
        table.cells["ct"] = ""
        table.cells[UNCALLED] = table.text("status") == ""
        table.cells["status"] = "excluded"
        sentence = (
            f"{table.source}: excluded all {reactions}. None has a Cq, so the run may never have "
            "been analysed."
        )
        notes.add(notes.provisional(table.place, sentence))
    elif not (cts(table)[0] > 0).any():
        sentence = (
            f"{table.source}: took all {reactions} as non-detects, as each Cq is a placeholder. A "
            "run that was never analysed can look the same: if so, analyse and export it again."
        )
        notes.guess(notes.provisional(table.place, sentence))


def _curves(run: Element) -> dict[Element, Readings]:
    """Give the curve of each entry that has one, if the run's cycles can be fitted."""
    entries = [data for data in run.iterfind("react/data") if data.find("adp") is not None]
    points = [
        (point.text or "", point.get("fluor")) for data in entries for point in data.iterfind("adp")
    ]
    if not any(reading for _, reading in points):
        return {}
    cycles, values = (
        pd.to_numeric(np.array(cells), errors="coerce") for cells in zip(*points, strict=True)
    )
    first, last = np.min(cycles), np.max(cycles)
    if not (1 <= first <= LATEST_START and FEWEST_CYCLES <= last - first + 1 <= MOST_CYCLES):
        return {}
    ends = np.cumsum([len(data.findall("adp")) for data in entries])[:-1]
    curves = {}
    for data, its_cycles, read in zip(
        entries, np.split(cycles, ends), np.split(values, ends), strict=True
    ):
        fault = (
            ""
            if len(set(its_cycles // 1)) == len(its_cycles)
            else "it has several readings in a cycle"
        )
        curves[data] = make_readings(its_cycles, read.astype(float), int(first), fault)
    return curves


def _melt(data: Element) -> Melt | None:
    """Give an entry's melt curve, with the Tm that RDML 1.3 allows beside it."""
    points = [(point.text or "", point.get("fluor")) for point in data.iterfind("mdp")]
    melt = Melt.from_peaks(parse_peaks(_text(data, "meltTemp")))
    if points:
        x, y = (
            pd.to_numeric(np.array(cells), errors="coerce") for cells in zip(*points, strict=True)
        )
        melt = melt.merge(Melt.from_curve(x, y))
    return melt if melt.derivative.size or melt.peaks.size else None


def _is_only_melted(run: Element) -> bool:
    melted = run.find("react/data/mdp") is not None and run.find("react/data/adp") is None
    return melted and not any((parse(_text(data, "cq"), ".") or 0) > 0 for data in run.iter("data"))


def _read_melts(run: Element, document: _Document, source: str) -> Table:
    """Read a run that is a melt alone, as some software makes of the melt after a PCR."""
    rows = [
        {"well": _well(react.get("id", ""), run), "target": _reference(data, "tar")}
        | {"sample": _sample(react, "", document)["sample"], MELT: _melt(data) or Melt()}
        for react in run.iterfind("react")
        for data in react.iterfind("data")
    ]
    return Table(pd.DataFrame(rows, range(1, len(rows) + 1), dtype=object), source, "reaction")


def _read_partitions(
    run: Element, document: _Document, source: str, title: str, notes: Notes
) -> Table:
    """Read a digital run. Partitions that it leaves undefined may be either."""
    rows, numbers = [], []
    for react in run.iterfind("react"):
        for data in react.iterfind("partitions/data"):
            target, number = _reference(data, "tar"), react.get("id", "")
            excluded = data.find("excluded") is not None and _text(data, "excluded") != "false"
            rows.append(
                {"well": _well(number, run), "target": target, "status": "excluded" * excluded}
                | {name: _text(data, tag) for name, tag in _COUNTS.items()}
                | {"partition_volume": _text(react, "partitions/volume")}
                | _sample(react, target, document)
            )
            numbers.append(number)
    table = Table(pd.DataFrame(rows, numbers, dtype=object), source, "reaction", ",", title)
    positives, negatives, undefined = (parse_numbers(table, name) for name in _COUNTS)
    table.cells["partitions"] = positives + negatives + undefined.fillna(0)
    table.put("status", "excluded", positives + negatives == 0)
    if (undefined > 0).any():
        table.cells["fewest_positives"] = positives
        table.cells["most_positives"] = positives + undefined
    else:
        table.cells = table.cells.drop(columns="uncertain", errors="ignore")
    notes.add(f"Partition volume: as {source} states it.")
    return table


def _well(number: str, run: Element) -> str:
    columns = _text(run, "pcrFormat/columns")
    lettered = _text(run, "pcrFormat/rowLabel") == "ABC"
    if lettered and all(re.fullmatch("[1-9][0-9]{0,5}", text) for text in (number, columns)):
        return position(int(number), int(columns))
    return number


def _sample(react: Element, target: str, document: _Document) -> dict[str, object]:
    name = _reference(react, "sample")
    sample = document.samples.get(name, Element("sample"))

    def child(tag: str) -> Element:
        # Since RDML 1.3 a sample's type and quantity can differ from target to target.
        by_target = {element.get("targetId"): element for element in sample.iterfind(tag)}
        return by_target.get(target, by_target.get(None, Element(tag)))

    columns: dict[str, object] = {
        "sample": _text(sample, "description") if re.fullmatch(_GUID, name) else name,
        "task": (child("type").text or "").strip(),
    }
    amount, unit = parse(_text(child("quantity"), "value"), "."), _text(child("quantity"), "unit")
    if amount and columns["task"] == "std":
        volume = parse(_text(react, "vol"), ".")
        if unit == "dil":
            amount = 1 / amount
        elif volume and unit in _PER_MICROLITRE:
            amount, columns["scaled"] = amount * volume, True
        columns |= {"quantity": amount, "unit": _UNITS.get(unit, unit)}
    return columns


def _refine_lightcycler(table: Table, notes: Notes) -> None:
    # A target is "dye@gene", or "dye@GUID" where no gene was assigned.
    unassigned = table.text("target").str.fullmatch(f".*@{_GUID}")
    if unassigned.all():
        table.cells["dye"] = table.text("target").str.replace("@.*", "", regex=True)
        table.cells["target"] = ""
    else:
        table.leave_out(unassigned, "dyes with no gene assigned, taken as unused", notes)
    apply_calls(table, notes)
