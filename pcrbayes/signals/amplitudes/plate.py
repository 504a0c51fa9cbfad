"""A plate's amplitudes to each well's calls."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcrbayes.errors import InputError
from pcrbayes.signals.amplitudes.calls import Call, Counts, Lines, WellCalls
from pcrbayes.signals.amplitudes.clusters import find_clusters, ordered
from pcrbayes.signals.amplitudes.crosstalk import Reading, find_crosstalk, unmix
from pcrbayes.signals.amplitudes.flags import Flag, is_heavy_rain
from pcrbayes.signals.amplitudes.levels import MAIN_SHARE, Levels, own_levels
from pcrbayes.signals.amplitudes.lines import draw_lines
from pcrbayes.signals.amplitudes.references import impute_levels

MOST_CHANNELS = 6
# In fewer partitions than this, a tenth of the well is too few to show as a cluster.
FEW_PARTITIONS = 100
NO_LINES = Lines(np.inf, np.inf, np.inf)


def _as_well(values: ArrayLike, number: int) -> NDArray:
    try:
        well = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The amplitudes of well {number} are not all numbers.") from error
    if well.ndim == 1:
        well = well[:, None]
    if well.ndim != 2 or not 1 <= well.shape[1] <= MOST_CHANNELS:
        raise InputError(
            f"The amplitudes of well {number} have the shape {well.shape}. Give a row for each "
            f"partition, and a column for each of up to {MOST_CHANNELS} channels."
        )
    return np.where(np.isinf(well), np.nan, well) if np.isinf(well).any() else well


def _check(wells: Sequence[NDArray], blanks: NDArray, thresholds: Mapping[int, float]) -> None:
    if not wells:
        raise InputError("There are no wells to classify.")
    channels = sorted({well.shape[1] for well in wells})
    if len(channels) > 1:
        raise InputError(
            f"The wells have different numbers of channels: {channels}. Fill those that a well "
            "lacks with NaN."
        )
    if blanks.shape != (len(wells),) or blanks.dtype != bool:
        raise InputError(f"blanks must be True or False for each of the {len(wells)} wells.")
    for channel, threshold in thresholds.items():
        if channel not in range(channels[0]):
            raise InputError(
                f"There is a threshold for channel {channel!r}, but the channels go from 0 to "
                f"{channels[0] - 1}."
            )
        if not np.isfinite(threshold):
            raise InputError(f"The threshold of channel {channel} is {threshold}. Give a number.")


def _read_channel(
    wells: Sequence[NDArray], channel: int, blanks: NDArray
) -> list[tuple[Levels | None, Lines]]:
    """Return each well's levels and lines in one channel."""
    values = [ordered(well[:, channel]) for well in wells]
    read = [index for index, each in enumerate(values) if len(each)]
    drawn: list[tuple[Levels | None, Lines]] = [(None, NO_LINES)] * len(wells)
    if read:
        known = blanks[read].tolist()
        levels = impute_levels(own_levels([find_clusters(values[i]) for i in read], known), known)
        for index, level in zip(read, levels, strict=True):
            drawn[index] = level, draw_lines(values[index], level)
    return drawn


def _read(wells: Sequence[NDArray], blanks: NDArray) -> list[tuple[Reading, list[Lines]]]:
    """Classify every channel on its own."""
    channels = [_read_channel(wells, channel, blanks) for channel in range(wells[0].shape[1])]
    readings = []
    for well, drawn in zip(wells, zip(*channels, strict=True), strict=True):
        calls = np.full(well.shape, Call.MISSING, np.int8, order="F")
        for channel, (levels, lines) in enumerate(drawn):
            if levels:
                calls[:, channel] = lines.call(well[:, channel])
        readings.append((Reading(well, calls, [f[0] for f in drawn]), [f[1] for f in drawn]))
    return readings


def _count(calls: NDArray, flags: set[Flag]) -> Counts:
    negative, maybe_negative, maybe_positive, positive = (
        int(np.count_nonzero(calls == int(call))) for call in Call if call != Call.MISSING
    )
    partitions = negative + maybe_negative + maybe_positive + positive
    counts = Counts(partitions, maybe_positive + positive, maybe_positive, maybe_negative)
    heavy = is_heavy_rain(counts.fewest, counts.positives, counts.most, partitions)
    if heavy and Flag.CANNOT_TELL not in flags:
        flags = flags | {Flag.HEAVY_RAIN}
    if not partitions:
        flags = {Flag.NO_SIGNAL}
    return replace(counts, flags=tuple(flag for flag in Flag if flag in flags))


def _finish(
    well: NDArray,
    reading: Reading,
    lines: list[Lines],
    crosstalk: NDArray,
    raised: Sequence[set[Flag]],
    thresholds: Mapping[int, float],
) -> WellCalls:
    """Count a well's calls, after the user's thresholds and the flags that crosstalk `raised`."""
    counts, calls = [], reading.calls
    for channel, (levels, flags) in enumerate(zip(reading.levels, raised, strict=True)):
        if channel in thresholds:
            lines[channel], flags = Lines(*[float(thresholds[channel])] * 3), set()
            calls[:, channel] = lines[channel].call(well[:, channel])
            crosstalk[:, channel] = 0.0
        elif levels:
            # A cluster that was put down to crosstalk should have gone with it.
            remains = Flag.SPILL in flags and levels.positive and levels.positive.share > MAIN_SHARE
            if remains or Flag.CANNOT_TELL in flags:
                lines[channel], flags = replace(lines[channel], high=np.inf), {Flag.CANNOT_TELL}
                calls[:, channel] = lines[channel].call(reading.amplitudes[:, channel])
            flags = flags | levels.flags
            if np.count_nonzero(calls[:, channel] != Call.MISSING) < FEW_PARTITIONS:
                flags.add(Flag.FEW_PARTITIONS)
        counts.append(_count(calls[:, channel], flags))
    return WellCalls(tuple(counts), calls, tuple(lines), crosstalk)


def classify(
    wells: Sequence[ArrayLike],
    *,
    blanks: ArrayLike | None = None,
    thresholds: Mapping[int, float] | None = None,
) -> list[WellCalls]:
    """Call each partition of a plate negative, positive or uncertain, in each channel.

    Each well's clusters are the peaks of its histogram. Wells with two clusters, and blanks, show
    whether a well with one is empty or saturated, and give it the step from negatives to
    positives. The lines are drawn from each well's own baseline. Crosstalk between channels is then
    measured and taken off, and the plate is read again.

    Parameters
    ----------
    wells : sequence of array_like
        Each well's amplitudes, as partitions by up to six channels, on any linear scale. One that
        is NaN or infinite is left out of its channel. Assays may be mixed, but where it is known
        which wells share one, it is safer to classify each assay's wells by themselves.
    blanks : array_like of bool, optional
        Whether each well had no template. Positives in a blank are still counted.
    thresholds : mapping of int to float, optional
        For a channel's column, the amplitude above which a partition is positive. It is applied
        to the amplitudes as given, and leaves no partition uncertain.

    Returns
    -------
    list of WellCalls

    Raises
    ------
    InputError
        If the arguments do not describe one plate.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> well = np.r_[rng.normal(1000, 50, 9000), rng.normal(8000, 200, 1000), 2500, 5000]
    >>> classify([well])[0].counts[0]
    Counts(partitions=10002, positives=1001, uncertain_positives=1, uncertain_negatives=1, flags=())
    """
    plate = [_as_well(well, number) for number, well in enumerate(wells, 1)]
    known = np.zeros(len(plate), bool) if blanks is None else np.asarray(blanks)
    given = dict(thresholds or {})
    _check(plate, known, given)

    readings = _read(plate, known)
    slopes, raised = find_crosstalk([reading for reading, _ in readings])
    if slopes.any():
        unmixed = [
            unmix(first, well_slopes)
            for (first, _), well_slopes in zip(readings, slopes, strict=True)
        ]
        readings = _read(unmixed, known)

    return [
        _finish(well, reading, lines, crosstalk, flags, given)
        for well, (reading, lines), crosstalk, flags in zip(
            plate, readings, slopes, raised, strict=True
        )
    ]
