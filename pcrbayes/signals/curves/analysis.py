"""From a table of curves to a verdict on each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcrbayes.errors import InputError
from pcrbayes.signals.curves import growth
from pcrbayes.signals.curves.calls import Calls, call
from pcrbayes.signals.curves.cleaning import MIN_CYCLES, Cleaned, clean, run_lengths, unreadable
from pcrbayes.signals.curves.fitting import REACH, best_background, fit_alone, fit_together
from pcrbayes.signals.curves.flags import form_flags
from pcrbayes.signals.curves.groups import Floats, Groups, Mask
from pcrbayes.signals.curves.inhibition import assess, choose_peers

# PCR is not run for longer, while melt curves often have hundreds of readings.
MAX_CYCLES = 100
# An unfinished curve placed less well than this SD, in cycles, shows too little of its bend. It is
# censored, this many SDs before the fit's Ct.
VAGUE_CT, BOUND_SDS = 0.5, 3.0


@dataclass(frozen=True)
class CurveFit:
    """What the curves show. Each array has a row for each well, in the order given.

    A well is one of four kinds: it has a `ct`; it is `excluded`; it is flat; or it is `amplified`
    with no `ct`, because it only began to rise as the run ended. For the last two, all that is
    known is that the Ct lies beyond `censored_at`.

    Attributes
    ----------
    ct, ct_sd
        The cycle at which the steepest tangent leaves the background, and the standard error of
        the fit. That errs on the large side, and leaves out pipetting and sampling.
    amplified
        False for flat and for excluded wells.
    excluded
        Why the well cannot be called, as a clause such as "its readings have gaps", or "".
    censored_at
        The last cycle that was read. For an unfinished curve that is too vague to place, the
        earliest that its Ct could be.
    flags
        The wells that carry each of `early`, `unfinished`, `hook`, `spike`, `step`, `low_plateau`,
        `slow` (a low rate) and `inhibited` (a low rate or a low slope).
    relative_rate, relative_slope
        The rate of growth and the steepest slope, as shares of those of the group's best wells.
        NaN for a well with no `ct`, or with fewer than three finished curves in its group.
    delay, delay_sd
        The cycles by which inhibition may have raised the `ct`, and their SD. They have not been
        taken from `ct`. The delay is zero for a curve like its peers, and both are NaN where it
        could not be compared.
    fitted, background : ndarray of shape (wells, cycles)
        In the units of the readings, with any steps. `fitted` includes the background, and is NaN
        on the plateau, which is not fitted. Both are NaN for an excluded well.
    """

    ct: Floats
    ct_sd: Floats
    amplified: Mask
    excluded: NDArray[np.str_]
    censored_at: Floats
    flags: dict[str, Mask]
    relative_rate: Floats
    relative_slope: Floats
    delay: Floats
    delay_sd: Floats
    fitted: Floats
    background: Floats


def fit_curves(
    fluorescence: ArrayLike, *, group: ArrayLike | None = None, reference: ArrayLike | None = None
) -> CurveFit:
    """Find the Ct, the call and the flags of each amplification curve.

    Each curve is a gain times a product whose rate falls as it builds up, on a drifting
    background. It is fitted alone, to call it, and then with the shape of its group, so that every
    reading up to the top of the rise informs one shift in cycles.

    Parameters
    ----------
    fluorescence : array_like of shape (wells, cycles)
        Readings from cycle 1 on, raw or baseline-subtracted, in any unit. A shorter run ends in
        NaN.
    group : array_like of shape (wells,), optional
        A label shared by the wells of one target on one plate. By default all are one group.
    reference : array_like of bool, shape (wells,), optional
        Wells known to be free of inhibitors, such as standards. Where a group has three that
        amplified, they alone set its shape and its mark for inhibition.

    Raises
    ------
    InputError
        If the table is not one of amplification curves. A single bad well is excluded instead.

    Notes
    -----
    Inhibition is judged within a group. It cannot be seen if it slows every well alike, or if it
    acts only in the cycles before the signal leaves the background.

    Examples
    --------
    >>> cycles = np.arange(1, 41)
    >>> curves = [300 + gain / (1 + 2.0 ** (mid - cycles)) for gain, mid in [(90, 20), (80, 30)]]
    >>> fit_curves(curves).ct.round(1)
    array([17.1, 27.1])
    """
    table = _table(fluorescence)
    labels = _per_well("group", np.zeros(len(table)) if group is None else group, table)
    trusted = _per_well(
        "reference", [False] * len(table) if reference is None else reference, table
    )
    if trusted.dtype != bool:
        raise InputError(f"reference must be true or false for each well, not {trusted.dtype}.")
    faults, lengths = unreadable(table), run_lengths(table)
    readable = ~np.any(list(faults.values()), axis=0)

    curves, groups = clean(table[readable]), Groups.from_labels(labels[readable])
    single = fit_alone(curves)
    calls = call(curves, single, groups)
    peers = choose_peers(groups, calls.finished, trusted[readable])
    paced, shared = fit_together(curves, single, groups, peers, calls.finished)
    ct, ct_sd = growth.ct(shared.parameters), shared.errors[:, growth.STEEPEST]
    placed = calls.finished | (calls.amplified & (ct_sd < VAGUE_CT))
    earliest = np.where(calls.amplified & ~placed, ct - BOUND_SDS * ct_sd, np.inf)
    ct, ct_sd = np.where(placed & (ct <= curves.lengths), [ct, ct_sd], np.nan)
    inhibition = assess(paced, ct, curves.scale, groups, calls.finished, trusted[readable])
    flags = form_flags(curves, single, shared.parameters, calls, groups)
    flags |= {"slow": inhibition.slow, "inhibited": inhibition.inhibited}

    def spread(values: NDArray, fill: float = np.nan) -> NDArray:
        """Put the wells that could not be read back in their places."""
        whole = np.full((len(table), *values.shape[1:]), fill, values.dtype)
        whole[readable] = values
        return whole

    faults |= {reason: spread(wells, False) for reason, wells in calls.exclusions.items()}
    excluded = np.select(list(faults.values()), list(faults), "")
    fitted, background = _lines(curves, shared.parameters, calls)
    return CurveFit(
        ct=spread(ct),
        ct_sd=spread(ct_sd),
        amplified=spread(calls.amplified, False),
        excluded=excluded,
        censored_at=np.fmin(lengths, spread(earliest)),
        flags={name: spread(wells, False) for name, wells in flags.items()},
        relative_rate=spread(inhibition.relative_rate),
        relative_slope=spread(inhibition.relative_slope),
        delay=spread(inhibition.delay),
        delay_sd=spread(inhibition.delay_sd),
        fitted=spread(fitted),
        background=spread(background),
    )


def _lines(curves: Cleaned, parameters: Floats, calls: Calls) -> tuple[Floats, Floats]:
    """Return the fitted curve and its background, in the units of the readings."""
    rises = calls.amplified[:, None]
    flat = best_background(curves, curves.usable)
    background = np.where(rises, growth.background(parameters, curves.cycles), flat) + curves.steps
    background[~curves.present | calls.excluded[:, None]] = np.nan
    signal, _ = growth.product(parameters, curves.cycles)
    signal[curves.cycles > np.ceil(parameters[:, growth.STEEPEST, None] + REACH)] = np.nan
    background = curves.origin[:, None] + curves.scale[:, None] * background
    return background + np.where(rises, curves.scale[:, None] * signal, 0), background


def _table(fluorescence: ArrayLike) -> Floats:
    try:
        table = np.atleast_2d(np.asarray(fluorescence, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The curves are not a table of numbers ({error}). Give a row for each well, with NaN "
            "for a missing reading."
        ) from error
    if table.ndim != 2 or not table.size:
        raise InputError(
            f"The curves have shape {table.shape}. Give a row for each well and a column for each "
            "cycle."
        )
    cycles = run_lengths(table).max()
    if cycles < MIN_CYCLES:
        raise InputError(
            f"The curves have {cycles} cycles, and a Ct needs at least {MIN_CYCLES}. Give the "
            "whole run, with a row for each well."
        )
    if cycles > MAX_CYCLES:
        raise InputError(
            f"The curves have {cycles} readings, more than any PCR has cycles. Give amplification "
            "data, not melt data, with a row for each well."
        )
    return table


def _per_well(name: str, values: ArrayLike, table: Floats) -> NDArray:
    array = np.asarray(values)
    if array.shape != (len(table),):
        raise InputError(
            f"{name} has shape {array.shape}. Give one value for each of the {len(table)} wells."
        )
    return array
