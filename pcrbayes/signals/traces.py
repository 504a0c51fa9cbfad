"""What is kept of one well's raw signal for one target."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

SEPARATOR = "; "
# More points than this only hide one another in a plot of one well.
KEPT_PARTITIONS = 2000
# A curve that began to rise before the run was read counts as early if it still gains this share
# of a usual rise. A background that settles gains less.
EARLY_RISE = 0.5


class ReadOnly:
    """A record whose arrays cannot be written to, even after pickling."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __reduce__(self) -> tuple:
        return type(self), tuple(getattr(self, each.name) for each in fields(self))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Readings(ReadOnly):
    """A curve that has not been fitted.

    Attributes
    ----------
    readings : ndarray
        One for each cycle from `first_cycle` on, with NaN for a gap.
    fault : str
        Why the file's curve cannot be used, if so.
    reference, omitted : bool
        Whether the well is a standard, and whether it must have no say in its group's shape.
    """

    readings: NDArray
    first_cycle: int = 1
    fault: str = ""
    reference: bool = False
    omitted: bool = False


@dataclass(frozen=True, eq=False)
class Curve(ReadOnly):
    """A fitted curve.

    Attributes
    ----------
    readings, fitted, background : ndarray
        One for each of `cycles`. The last two are NaN where nothing was fitted.
    status, ct, flags, delay, delay_sd
        What the curve shows, as the wells table says it, whichever Cts that table holds.
    """

    readings: NDArray
    fitted: NDArray
    background: NDArray
    first_cycle: int
    status: str
    ct: float
    flags: str
    delay: float
    delay_sd: float

    @property
    def cycles(self) -> NDArray:
        """The cycle of each reading."""
        return self.first_cycle + np.arange(len(self.readings))


@dataclass(frozen=True, eq=False)
class Droplets(ReadOnly):
    """Some of a well's partitions, in one channel.

    The targets of a well that have a partner hold the same partitions in the same order.

    Attributes
    ----------
    amplitudes : ndarray
    calls : ndarray of int8
        Each one's `pcrbayes.signals.amplitudes.Call`.
    weights : ndarray
        How many partitions each stands for. Their sum over any combination of calls, in one
        channel or several, is the well's exact count.
    low, threshold, high : float
        The `Lines`, or NaN where the calls are the instrument's.
    """

    amplitudes: NDArray
    calls: NDArray
    weights: NDArray
    low: float
    threshold: float
    high: float


type Trace = Readings | Curve | Droplets


def thin(calls: NDArray) -> tuple[NDArray, NDArray]:
    """Choose the partitions to keep, and give their weights.

    Every combination of calls has the same allowance, so the rare ones are kept whole.

    Examples
    --------
    >>> kept, weights = thin(np.repeat([[0], [3]], [19_990, 10], axis=0))
    >>> len(kept), int((kept >= 19_990).sum()), round(float(weights.sum()))
    (2000, 10, 20000)
    """
    kinds = np.zeros(len(calls), np.int64)
    for column in calls.T:
        kinds = 5 * kinds + column + 1
    # Files are sorted by amplitude, which a plot against the index should not show.
    shuffled = np.random.default_rng(0).permutation(len(kinds))
    order = np.argsort(kinds[shuffled], kind="stable")
    _, starts, sizes = np.unique(kinds[shuffled][order], return_index=True, return_counts=True)
    ranked = np.sort(sizes)
    shares = (KEPT_PARTITIONS - np.cumsum(ranked) + ranked) // np.arange(len(ranked), 0, -1)
    taken = np.minimum(sizes, max(shares.max(), 1))
    places = np.concatenate([order[i : i + n] for i, n in zip(starts, taken, strict=True)])
    mixed = np.argsort(places)
    return shuffled[places[mixed]], np.repeat(sizes / taken, taken)[mixed]


def fit_readings(curves: Sequence[Readings], groups: Sequence[Hashable]) -> list[Curve]:
    """Fit curves, each with the others of its group: its plate and target."""
    fitted: dict[int, Curve] = {}
    for first in {curve.first_cycle for curve in curves}:
        places = [i for i, curve in enumerate(curves) if curve.first_cycle == first]
        numbers: dict[Hashable, int] = {}
        labels = [numbers.setdefault((groups[i], curves[i].omitted), len(numbers)) for i in places]
        fitted |= zip(places, _fit([curves[i] for i in places], np.array(labels)), strict=True)
    return [fitted[i] for i in range(len(curves))]


def _fit(curves: Sequence[Readings], groups: NDArray) -> list[Curve]:
    """Fit curves that begin at one cycle."""
    # SciPy takes longer to import than most files take to read.
    from pcrbayes.signals.curves import fit_curves
    from pcrbayes.signals.curves.calls import TOO_EARLY
    from pcrbayes.signals.curves.cleaning import MIN_CYCLES
    from pcrbayes.signals.curves.groups import Groups

    table = np.full((len(curves), max(MIN_CYCLES, *(len(c.readings) for c in curves))), np.nan)
    for row, curve in zip(table, curves, strict=True):
        if not curve.fault:
            row[: len(curve.readings)] = curve.readings
    # One flat row more, so that a table of nothing but faulty curves gets its verdicts too.
    fit = fit_curves(
        np.vstack([table, np.linspace(0, 1, table.shape[1])]),
        group=np.append(groups, -1),
        reference=[*(curve.reference for curve in curves), False],
    )
    rises = np.fmax.reduce(table, axis=1) - table[:, 0]
    usual = Groups.from_labels(groups).quantile(rises, fit.amplified[:-1])

    results = []
    for i, curve in enumerate(curves):
        size, skipped = len(curve.readings), curve.first_cycle - 1
        flags = [name.replace("_", " ") for name, wells in fit.flags.items() if wells[i]]
        status, ct = "detected", fit.ct[i]
        if fit.excluded[i] == TOO_EARLY and rises[i] > EARLY_RISE * usual[i]:
            # A Ct comes before half of the rise.
            status, ct = "early", 1 + np.argmax(table[i] > table[i, 0] + rises[i] / 2)
            flags = ["early"]
        elif fit.excluded[i]:
            status, flags = "excluded", [curve.fault or str(fit.excluded[i])]
        elif not fit.amplified[i]:
            status = "undetected"
        elif not ct < size:
            # In the wells table, a bound at the last cycle itself means a non-detect.
            status, ct = "late", min(fit.censored_at[i], size - 1)
        # The delay is a share of all the cycles before the Ct, read or not.
        stretch = 1 + skipped / fit.ct[i] if status == "detected" else np.nan
        results.append(
            Curve(
                curve.readings,
                fit.fitted[i, :size],
                fit.background[i, :size],
                curve.first_cycle,
                status,
                float(ct + skipped),
                SEPARATOR.join(flags),
                float(stretch * fit.delay[i]),
                float(stretch * fit.delay_sd[i]),
            )
        )
    return results
