"""Parse the members of an Applied Biosystems run file: XML and text, or else JSON."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from pcrbayes.io.files import parse_xml
from pcrbayes.io.formats.peaks import parse_peaks
from pcrbayes.io.words import key
from pcrbayes.signals.melts import Melt

_XML = "apldbio/sds/"
# The columns of each size of block.
_WIDTHS = {"48": 8, "96": 12, "384": 24, "TAC": 24, "TLDA": 24}


@dataclass
class Reaction:
    """One target of one well. `ct` is None if the run's analysis says nothing of it."""

    sample: str = ""
    dye: str = ""
    task: str = ""
    quantity: str | float = ""
    omitted: bool = False
    ct: float | None = None
    amplified: str = ""
    readings: NDArray = field(default_factory=lambda: np.empty(0))
    melt: Melt | None = None
    biological_group: str = ""


@dataclass
class Run:
    """What a run file holds. Wells are numbered along the rows, from 0.

    Attributes
    ----------
    width : int
        The columns of the block.
    reactions : dict
        By well and target.
    cycles : int
        Those of the last stage of cycling in the protocol, or 0 if it has none.
    reference : str
        The passive reference dye.
    stages : ndarray
        The stage of the protocol at each reading of `dyes`.
    dyes, temperatures : dict
        The fluorescence by well and dye, and the temperatures by well, at every reading of the run.
    """

    width: int
    reactions: dict[tuple[int, str], Reaction] = field(default_factory=dict)
    cycles: int = 0
    reference: str = ""
    stages: NDArray = field(default_factory=lambda: np.empty(0))
    dyes: dict[tuple[int, str], NDArray] = field(default_factory=dict)
    temperatures: dict[int, NDArray] = field(default_factory=dict)


def parse_run(members: Mapping[str, bytes], source: str) -> Run | None:
    """Parse either form, or give None if the plate's set-up is missing."""
    members = {name.lower(): content for name, content in members.items()}
    if "setup/plate_setup.json" in members:
        return _json_run(members)
    return _xml_run(members, source) if f"{_XML}plate_setup.xml" in members else None


def _json_run(members: Mapping[str, bytes]) -> Run:
    def load(name: str) -> dict[str, Any]:
        return json.loads(members.get(name, b"{}"))

    setup = load("setup/plate_setup.json")
    block = re.search("|".join(_WIDTHS), setup["blockType"])
    if block is None:
        raise ValueError(f"its block, {setup['blockType']}, is not known")
    run = Run(_WIDTHS[block[0]], reference=setup.get("passiveReference") or "")
    repeats = [stage.get("repeat", 1) for stage in load("setup/run_method.json").get("stages", [])]
    run.cycles = next((int(number) for number in reversed(repeats) if number > 1), 0)
    dyes = {target["name"]: target.get("reporter") or "" for target in setup.get("targets", [])}
    samples = {sample["name"]: sample for sample in setup.get("samples", [])}
    for well in setup.get("wells", []):
        name = well.get("sampleName") or ""
        for assigned in well.get("targetAssignments") or []:
            run.reactions[int(well["index"]), str(assigned["targetName"])] = Reaction(
                name,
                dyes.get(assigned["targetName"], ""),
                assigned.get("task") or "",
                float(assigned.get("quantity") or samples.get(name, {}).get("quantity") or 0),
                bool(well.get("omitted") or assigned.get("omitted")),
                biological_group=samples.get(name, {}).get("biogroup") or "",
            )
    for well in load("primary/analysis_result.json").get("wellResults", []):
        for result in well.get("reactionResults", []):
            unlisted = Reaction(well.get("sampleName") or "", task=result.get("task") or "")
            place = int(well["wellIndex"]), str(result["targetName"])
            reaction = run.reactions.setdefault(place, unlisted)
            reaction.omitted |= bool(result.get("omitted"))
            amplification = result.get("amplificationResult") or {}
            if amplification.get("cq") is not None:
                reaction.ct = float(amplification["cq"])
            reaction.amplified = amplification.get("ampStatus") or ""
            reaction.readings = np.array(amplification.get("rn") or [], float)

    signals = load("primary/multicomponent_data.json")
    run.stages = np.array([int(point["stage"]) for point in signals.get("collectionPoints", [])])
    for well in signals.get("wellData", []):
        number = int(well["wellIndex"])
        run.temperatures[number] = np.array(well.get("temperatures") or [], float)
        for dye in well.get("dyeData", []):
            run.dyes[number, key(dye["dyeName"])] = np.array(dye["fluorescences"], float)
    return run


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _xml_run(members: Mapping[str, bytes], source: str) -> Run:
    def parse(name: str) -> Element:
        return parse_xml(members.get(_XML + name, b"<absent/>"), source)

    plate = parse("plate_setup.xml")
    width = int(_text(plate, "Columns") or _text(plate, "PlateKind/ColumnCount"))
    run = Run(width, reference=_text(plate, "PassiveReferenceDye"))
    for stage in parse("tcprotocol.xml").iterfind("TCStage"):
        read = any(_text(step, "CollectionFlag") != "0" for step in stage.iterfind("TCStep"))
        if _text(stage, "StageFlag") == "CYCLING" and read:
            run.cycles = int(_text(stage, "NumOfRepetitions"))
    wells = plate.iterfind("Wells/Well")
    omitted = {int(_text(well, "Index")) for well in wells if _text(well, "IsOmit") == "true"}
    features = [(int(_text(value, "Index")), value) for value in plate.iter("FeatureValue")]
    names = {i: name for i, value in features if (name := _text(value, "FeatureItem/Sample/Name"))}
    for i, value in features:
        for task in value.iterfind("FeatureItem/DetectorTaskList/DetectorTask"):
            run.reactions[i, _text(task, "Detector/Name")] = Reaction(
                names.get(i, ""),
                _text(task, "Detector/Reporter"),
                _text(task, "Task"),
                _text(task, "Concentration"),
                i in omitted,
            )

    for reaction, cells, series in _results(run, members.get(f"{_XML}analysis_result.txt", b"")):
        if ct := cells.get("ct") or cells.get("cq") or cells.get("crt"):
            reaction.ct = -1 if key(ct) == "undetermined" else float(ct.replace(",", "."))
        reaction.amplified = "No Amp" if cells.get("ampstatus") == "-1" else ""
        reaction.readings = _series(series.get("rnvalues", []))
    # The software misspells this name.
    melts = members.get(f"{_XML}meltcuve_result.txt") or members.get(f"{_XML}meltcurve_result.txt")
    for reaction, cells, series in _results(run, melts or b""):
        x, y = (_series(series.get(name, [])) for name in ("sampletemperatures", "rnvalues"))
        peaks = Melt.from_peaks(parse_peaks(cells.get("tm", "")))
        reaction.melt = Melt.from_curve(x[: len(y)], y[: len(x)]).merge(peaks)
    _xml_signals(run, parse("multicomponentdata.xml"))
    if not run.dyes:
        _text_signals(run, members.get(f"{_XML}multicomponent_data.txt", b""))
    return run


def _series(cells: list[str]) -> NDArray:
    return np.array([cell.replace(",", ".") for cell in cells if cell.strip()], float)


def _results(run: Run, content: bytes) -> Iterator[tuple[Reaction, dict[str, str], dict]]:
    """Yield each reaction with its line of results, and the named series of numbers under that."""
    headings: list[str] = []
    entries: list[tuple[dict[str, str], dict[str, list[str]]]] = []
    for line in content.decode(errors="replace").splitlines():
        first, *rest = line.split("\t")
        if first.isdigit() and headings:
            entries.append((dict(zip(headings, map(str.strip, [first, *rest]), strict=False)), {}))
        elif key(first) == "well":
            headings = [key(cell) for cell in (first, *rest)]
        elif entries:
            entries[-1][1].setdefault(key(first), rest)
    # The set-up is in UTF-8, but this file may be in a code page, so names match by their ASCII.
    known = {(well, _ascii(name)): one for (well, name), one in run.reactions.items()}
    for cells, series in entries:
        if target := cells.get("detector") or cells.get("targetname"):
            well = int(cells["well"])
            reaction = run.reactions.get((well, target)) or known.get((well, _ascii(target)))
            if reaction is None:
                reaction = run.reactions[well, target] = Reaction(cells.get("samplename", ""))
            yield reaction, cells, series


def _ascii(name: str) -> str:
    return re.sub(r"[^ ->@-~]", "", name)


def _xml_signals(run: Run, root: Element) -> None:
    run.stages = np.array(re.findall(r"Stg:(\d+)", _text(root, "CollectionPoints")), int)
    temperatures = np.array(_text(root, "SampleTemperatures").split(), float)
    if run.stages.size and not temperatures.size % run.stages.size:
        run.temperatures = dict(enumerate(temperatures.reshape(-1, run.stages.size)))
    names = {data.get("WellIndex"): _text(data, "DyeList") for data in root.iterfind("DyeData")}
    for data in root.iterfind("SignalData"):
        dyes = names.get(data.get("WellIndex"), "").strip("[]").split(",")
        for dye, values in zip(dyes, data.iterfind("CycleData"), strict=False):
            cells = (values.text or "").strip().strip("[]").split(",")
            run.dyes[int(data.attrib["WellIndex"]), key(dye)] = _series(cells)


def _text_signals(run: Run, content: bytes) -> None:
    """Read the older list of well, reading, dye, error and signal. Readings count from 0."""
    signals: dict[tuple[int, str], list[str]] = {}
    # An unused dye's entry has no line end, so the next one may begin within a line.
    pattern = r"(?<![^\t\n])(\d+)\t\d+\t([A-Za-z][^\t]*)\t[^\t]*\t([^\t\r\n]+)"
    for well, dye, signal in re.findall(pattern, content.decode(errors="replace")):
        signals.setdefault((int(well), key(dye)), []).append(signal)
    run.dyes = {place: _series(cells) for place, cells in signals.items()}
    # It names no stages, so only a run that was read in nothing but its cycles can be followed.
    if {len(values) for values in run.dyes.values()} == {run.cycles}:
        run.stages = np.ones(run.cycles, int)
