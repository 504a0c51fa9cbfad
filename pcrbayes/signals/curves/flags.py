"""What is odd about the form of a curve that can still be called."""

import numpy as np
from scipy.ndimage import median_filter

from pcrbayes.signals.curves import growth
from pcrbayes.signals.curves.calls import Calls
from pcrbayes.signals.curves.cleaning import SETTLING_INCREMENTS, Cleaned
from pcrbayes.signals.curves.fitting import MODEL_ERROR, SingleFit
from pcrbayes.signals.curves.groups import Floats, Groups, Mask

# With an earlier Ct, under five readings are background, and drift can pass for product.
EARLY_CT = 10.0
# A hook loses this share of its peak, and this many SDs of noise. Healthy plateaus sag by less.
HOOK_SHARE, HOOK_SDS = 0.03, 6.0
# Optics and volume alone do not take a plateau below this share of its group's.
LOW_PLATEAU = 0.5
# A curve has most of its amplitude this many cycles after its steepest point.
PLATEAU_CYCLES = 5.0
# In SDs. Smooth misfit seldom gives the residuals of a real curve an increment above 3.
JOLT_SDS = 4.0


def form_flags(
    curves: Cleaned, single: SingleFit, parameters: Floats, calls: Calls, groups: Groups
) -> dict[str, Mask]:
    """Return the wells that carry each flag."""
    steepest = parameters[:, growth.STEEPEST]
    after = curves.present & (curves.cycles > steepest[:, None])
    signal = curves.readings - growth.background(parameters, curves.cycles)
    peak = np.max(signal, axis=1, where=after, initial=0)
    # Drift need not last, so a fall counts only if it shows both with the drift and without.
    fall = np.minimum(_fall(signal, after), _fall(curves.readings, after))
    hook = fall > np.maximum(HOOK_SHARE * peak, HOOK_SDS * curves.noise)
    level = calls.finished & (steepest + PLATEAU_CYCLES <= curves.lengths)
    plateau = peak * curves.scale
    return {
        "early": calls.amplified & (growth.ct(parameters) < EARLY_CT),
        "unfinished": calls.amplified & ~calls.finished,
        "hook": calls.finished & hook,
        "spike": curves.spikes.any(axis=1),
        "step": curves.steps.any(axis=1) | (calls.amplified & _jolted(curves, single)),
        "low_plateau": level & (plateau < LOW_PLATEAU * groups.quantile(plateau, level)),
    }


def _jolted(curves: Cleaned, single: SingleFit) -> Mask:
    """Find jumps that hid in the rise, where they could not be taken out."""
    sd = np.hypot(np.sqrt(2) * curves.noise[:, None], MODEL_ERROR / 2 * single.signal[:, 1:])
    jolts = (
        abs(np.diff(single.residuals))
        * np.minimum(single.window[:, 1:], single.window[:, :-1])
        / sd
    )
    return np.any(jolts[:, SETTLING_INCREMENTS:] > JOLT_SDS, axis=1)


def _fall(values: Floats, among: Mask) -> Floats:
    """Return the largest drop from an earlier value, which one stray reading cannot make."""
    values = median_filter(values, size=(1, 3), mode="nearest")
    highest = np.maximum.accumulate(np.where(among, values, -np.inf), axis=1)
    return np.max(highest - values, axis=1, where=among, initial=0)
