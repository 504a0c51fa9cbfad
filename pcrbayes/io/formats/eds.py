"""Applied Biosystems' run files (.eds): the plate's set-up, its Cts, curves and melts."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcrbayes.errors import InputError
from pcrbayes.io.carried import MELT, NUMBER, SIGNAL
from pcrbayes.io.files import Documents, unpacking
from pcrbayes.io.formats.contents import Contents
from pcrbayes.io.formats.cycles import FEWEST_CYCLES, MOST_CYCLES
from pcrbayes.io.formats.eds_members import Reaction, Run, parse_run
from pcrbayes.io.formats.exports import read_export
from pcrbayes.io.formats.qpcr import THERMO, set_cycles
from pcrbayes.io.formats.refusals import NoResults
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.io.table import Table, check_size
from pcrbayes.io.words import key, position
from pcrbayes.signals.melts import Melt
from pcrbayes.signals.melts.peaks import LEAST_SPAN
from pcrbayes.signals.traces import Readings

_FORMAT = replace(THERMO, name="Applied Biosystems (a run file)")
_EXPORT = "Analyse and save it in Applied Biosystems' software, or export the Results"
# An array card, the largest block, has this many wells.
MOST_WELLS = 384


def read_eds(documents: Documents, ct_from: str | None, notes: Notes) -> Contents:
    """Make a table of the run's reactions."""
    source = documents.source
    with unpacking(source, "a run file"):
        run = parse_run(documents.members, source)
        if run is not None:
            if not 0 < run.width <= 24 or any(not 0 <= i < MOST_WELLS for i, _ in run.reactions):
                raise ValueError("a well lies outside the block")
            _add_signals(run)
    if run is None:
        raise InputError(f"{source} is a run file without its plate's set-up. {_EXPORT}.")
    check_size(source, len(run.reactions))
    if not run.reactions:
        raise NoResults(
            f"{source} is a run file in which no well has a target. Assign them. {_EXPORT}."
        )
    reactions = run.reactions.values()
    cycles = max(len(reaction.readings) for reaction in reactions) or run.cycles
    if cycles < FEWEST_CYCLES and all(
        one.ct is None or not 0 < one.ct < cycles for one in reactions
    ):
        if any(reaction.melt for reaction in reactions):
            return Contents(melts=[_melts(run, source)])
        raise NoResults(
            f"{source} is a run of only {count(cycles, 'cycle')}, and has no Cts. Either it was "
            "not a quantitative PCR, or it was stopped early."
        )
    analysed = any(reaction.ct is not None for reaction in reactions)
    curved = any(len(reaction.readings) for reaction in reactions)
    if not analysed and not (curved and ct_from == "curves"):
        raise NoResults(
            f"{source} is a run file that was never analysed, and has no Cts"
            + (f". {_EXPORT}, or give --ct-from curves (ct_from= in Python)." if curved else "")
            + ("" if curved else f" and no curves. {_EXPORT}.")
        )
    missing = [i for (i, _), one in run.reactions.items() if one.ct is None and not one.omitted]
    if analysed and missing and ct_from != "curves":
        notes.warn(
            f"{source} has no result for {count(len(missing), 'reaction')} that its set-up does "
            f"not omit ({listing(position(i + 1, run.width) for i in sorted(missing))}), so they "
            f"were excluded. Its analysis may be incomplete. {_EXPORT}."
        )

    rows = [
        _row(run, *place, cycles) for place in sorted(run.reactions, key=lambda place: place[0])
    ]
    cells = pd.DataFrame(rows, [row["Well Position"] for row in rows], dtype=object)
    cells = cells.drop(columns=[name for name in (SIGNAL, MELT) if cells[name].isna().all()])
    table = read_export(Table(cells, source, "well", ","), _FORMAT, notes)
    if cycles:
        set_cycles(table, cycles, "its curves show" if curved else "its protocol says", notes)
    return Contents([table], exported=True, run_file=True)


def _row(run: Run, well: int, target: str, cycles: int) -> dict[str, object]:
    reaction = run.reactions[well, target]
    ct: str | float = ""
    if reaction.ct is not None:
        # The JSON form writes a non-detect as -1, and the other as the number of cycles.
        ct = reaction.ct if 0 < reaction.ct < (cycles or np.inf) else "Undetermined"
    fits = FEWEST_CYCLES <= len(reaction.readings) <= MOST_CYCLES
    return {
        "Well": str(well + 1),
        "Well Position": position(well + 1, run.width),
        "Sample Name": reaction.sample,
        "Target Name": target,
        "Reporter": reaction.dye,
        "Task": reaction.task,
        "Quantity": reaction.quantity if key(reaction.task) == "standard" else "",
        "Omit": str(reaction.omitted),
        "Ct": ct,
        "Amp Status": reaction.amplified,
        "Biogroup": reaction.biological_group,
        SIGNAL: Readings(reaction.readings) if fits else None,
        MELT: reaction.melt,
    }


def _melts(run: Run, source: str) -> Table:
    rows = [
        (position(well + 1, run.width), str(well + 1), one.sample, target, one.dye, one.melt)
        for (well, target), one in run.reactions.items()
        if one.melt
    ]
    cells = pd.DataFrame(rows, columns=["well", NUMBER, "sample", "target", "dye", MELT])
    return Table(cells.set_axis(cells["well"]), source, "well")


def _add_signals(run: Run) -> None:
    """Take from the dyes' fluorescence the curves and melts that the analysis does not give."""
    ramps = (values for values in run.temperatures.values() if len(values) == len(run.stages))
    temperatures = next(ramps, np.zeros(len(run.stages)))
    stages = [run.stages == stage for stage in np.unique(run.stages)]
    # A touchdown lowers the temperature from cycle to cycle, and only a melt raises it.
    melting = [rows for rows in stages if np.diff(temperatures[rows]).sum() >= LEAST_SPAN]
    cycling = [rows for rows in stages if rows.sum() == run.cycles]
    for (well, _), reaction in run.reactions.items():
        if (signal := _normalised(run, well, reaction)) is None:
            continue
        if cycling and not len(reaction.readings):
            reaction.readings = signal[cycling[-1]]
        if melting and reaction.melt is None:
            degrees = run.temperatures.get(well, temperatures)
            reaction.melt = Melt.from_curve(degrees[melting[-1]], signal[melting[-1]])


def _normalised(run: Run, well: int, reaction: Reaction) -> NDArray | None:
    """Give Rn: the reporter's fluorescence over that of the passive reference, if there is one."""
    signal = run.dyes.get((well, key(reaction.dye)))
    if signal is None or len(signal) != len(run.stages):
        return None
    reference = run.dyes.get((well, key(run.reference)))
    usable = reference is not None and reference.shape == signal.shape and (reference > 0).all()
    return signal / reference if usable else signal
