"""`read`: any number of sources in, one wells table out."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real

import pandas as pd

from pcrbayes.errors import InputError, InputWarning, warn
from pcrbayes.io.finishing import finish
from pcrbayes.io.gathering import gather
from pcrbayes.io.measuring import Choices
from pcrbayes.io.notes import Notes
from pcrbayes.io.results import EARLIEST_CT, MOST_CYCLES, VOLUME_RANGE
from pcrbayes.io.samples import Naming
from pcrbayes.io.sources import Source, list_sources
from pcrbayes.io.summaries import summarise
from pcrbayes.io.words import COLUMNS, key, label

CYCLES_RANGE = (1, 1000)


def read(
    source: Source | Iterable[Source],
    *,
    layout: Source | None = None,
    columns: Mapping[str, str] | None = None,
    cycles: float | None = None,
    partition_volume: float | None = None,
    ct_from: str | None = None,
    calls_from: str | None = None,
    thresholds: Mapping[str, float] | None = None,
    max_ct: float | None = None,
    sample_from: str | Iterable[str] | None = None,
    name_pattern: str | None = None,
) -> pd.DataFrame:
    """Read Cts, curves, melts, counts or amplitudes into the wells table.

    The format is recognised from the content. A wells table passes through unchanged, but is
    checked again.

    Parameters
    ----------
    source : path, DataFrame, or several of them
        Instruments' exports, run files or plain tables, or folders or zip archives of them. Each is
        a plate, unless it has a plate column. Files of curves, melts or amplitudes join the results
        of their run, and a layout or sample sheet in a folder is applied.
    layout : path or DataFrame, optional
        The sample, target, role, quantity, dilution and covariates, by well or by sample: a table,
        or plate-shaped grids. It overrules the source.
    columns : mapping, optional
        From the source's or layout's headings to ours, as in `DataFrame.rename`.
    cycles : float, optional
        The number of cycles run. By default the source's, or else the first of 40, 45, 50, …
        above every Ct.
    partition_volume : float, optional
        In nL. By default the source's, or else the instrument's usual one.
    ct_from : {"instrument", "curves"}, optional
        By default the instrument's Cts if the source has any, and else those of its curves.
    calls_from : {"amplitudes", "instrument"}, optional
        Who calls the partitions of amplitude files. By default pcrbayes, from the amplitudes.
    thresholds : mapping, optional
        From a target to the amplitude above which a partition is positive, in place of either.
    max_ct : float, optional
        A lab's cut-off. Later Cts become non-detects and stay in the column original_ct. All
        non-detects are then censored at the cut-off, which the column cycles gives.
    sample_from : str or list of str, optional
        The columns that together name a sample, as in ``["site", "date"]``.
    name_pattern : str, optional
        Splits the samples' names into covariates, as in ``"{plant}_{week}_{extraction}"``.

    Returns
    -------
    DataFrame
        One row for each well and target, with the columns plate, well, sample, target, role,
        quantity, unit, dilution and status; ct and cycles, or positives, partitions and
        partition_volume; and any covariates. ``attrs["notes"]`` says in sentences what was
        understood, assumed and left out. Those that begin with "Guess:" are also warned of.
        Raw signals add signal_flags and other columns, such as tm for melts, and are kept in
        ``attrs["signals"]``.

    Raises
    ------
    InputError
        If the input cannot be read, or could be read in more than one way.

    Warns
    -----
    InputWarning
        If something had to be guessed, such as which columns hold Cts, or if the input is probably
        not what was meant, as when a well is listed twice.

    Examples
    --------
    >>> typed = pd.DataFrame({"Sample": ["lake", "NTC"], "Cq": ["31,2", "Undetermined"]})
    >>> read(typed)[["sample", "role", "status", "ct", "cycles"]]
      sample     role      status    ct  cycles
    0   lake  unknown    detected  31.2    40.0
    1    NTC    blank  undetected   NaN    40.0
    """
    origins = list_sources(source, layout)
    columns = _renaming(columns)
    cycles = _option("cycles", cycles, CYCLES_RANGE, "a number")
    partition_volume = _option("partition_volume", partition_volume, VOLUME_RANGE, "a volume in nL")
    max_ct = _option("max_ct", max_ct, (EARLIEST_CT, MOST_CYCLES), "a Ct")
    naming = Naming.of(sample_from, name_pattern)
    choices = _choices(ct_from, calls_from, thresholds)

    notes = Notes()
    try:
        draft = gather(origins, layout, columns, choices.ct_from, naming, notes)
        wells = finish(draft, cycles, partition_volume, max_ct, choices, notes)
    except InputError as error:
        # The fault may follow from a wrong guess, which is then the true cause.
        raise InputError("\n".join([str(error), *summarise(notes, [])[1]])) from None
    sentences, warned = summarise(notes, wells["plate"].unique().tolist())
    frames = (each.source for each in origins if isinstance(each.source, pd.DataFrame))
    earlier = [note for frame in frames for note in frame.attrs.get("warnings", [])]
    wells.attrs = {"notes": sentences, "warnings": [*earlier, *warned], **wells.attrs}
    if warned:
        warn("\n".join(warned), InputWarning)
    return wells


def _renaming(columns: Mapping[str, str] | None) -> dict[str, str]:
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError('columns must map their names to ours, as in {"Cq value": "ct"}.')
    ours = {key(name): name for name in COLUMNS}
    return {str(old): ours.get(key(new), str(new)) for old, new in (columns or {}).items()}


def _option(name: str, value: object, limits: tuple[float, float], kind: str) -> float | None:
    if value is None:
        return None
    low, high = limits
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be {kind} from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def _choices(ct_from: object, calls_from: object, thresholds: object) -> Choices:
    def word(name: str, value: object, words: tuple[str, str]) -> str | None:
        if value is None or (isinstance(value, str) and value in words):
            return value
        raise InputError(f'{name} must be "{words[0]}" or "{words[1]}", not {value!r}.')

    if not isinstance(thresholds, Mapping | None):
        raise InputError('thresholds must map targets to amplitudes, as in {"Ch1": 4000}.')
    for target, value in (thresholds or {}).items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"The threshold of {target} must be a number, not {value!r}.")
    return Choices(
        word("ct_from", ct_from, ("instrument", "curves")),
        word("calls_from", calls_from, ("amplitudes", "instrument")),
        {label(target): float(value) for target, value in (thresholds or {}).items()},
    )
