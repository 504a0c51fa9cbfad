"""How slow each curve is beside its peers, and what that may have cost."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pcrbayes.signals.curves import growth
from pcrbayes.signals.curves.groups import Floats, Groups, Mask
from pcrbayes.signals.curves.growth import LOG_RATE
from pcrbayes.signals.curves.solver import Solution

# Fewer wells than this cannot say what a healthy curve looks like.
FEWEST_PEERS = 3
# Inhibition only lowers a curve, and may touch most of a plate. The best wells set the mark.
HEALTHY_QUANTILE = 0.9
# SDs of log rate and log slope among the clean wells of real plates, besides the fit's error.
RATE_SCATTER, SLOPE_SCATTER = 0.015, 0.12
# A shortfall begins to count at the first number of SDs, and is flagged at the second.
UNCERTAIN_SDS, FLAGGED_SDS = 2.0, 3.0
# The share of the cycles before the Ct that ran at the slow rate, and its SD. An inhibitor may act
# from the first cycle, or only once the product is plentiful. A curve shows the last few alone.
SLOW_SHARE, SLOW_SHARE_SD = 0.5, 0.4
# The share of the Ct lost for each unit of log slope lost: with diluted master mix (Guescini et al.
# 2008), and with IgG, tannic acid and quercetin (Sisti et al. 2010).
KNOWN_COSTS = np.array([0.045, 0.028, -0.011, -0.013])
# The cost of another inhibitor. Its scale includes the error of a mean of so few.
SHALLOW_COST = KNOWN_COSTS.mean()
SHALLOW_COST_SD = KNOWN_COSTS.std(ddof=1) * np.sqrt(1 + 1 / len(KNOWN_COSTS))


@dataclass(frozen=True)
class Inhibition:
    """The fields of `CurveFit` that have these names, and its two flags."""

    relative_rate: Floats
    relative_slope: Floats
    delay: Floats
    delay_sd: Floats
    slow: Mask
    inhibited: Mask


def assess(
    paced: Solution, ct: Floats, scale: Floats, groups: Groups, finished: Mask, reference: Mask
) -> Inhibition:
    """Compare each curve that has a Ct with the best of its group's, in two ways.

    A rate that is lower by the fraction f, held from the first cycle, has cost f × Ct cycles. A
    curve with the full rate can still climb less steeply, because its reagents ran short or its
    light was quenched. Only the first would delay it, so that cost is small and very uncertain.
    Both measure one loss, so the larger is taken and not their sum.

    Any loss of slope adds uncertainty, even one too small to flag: mild inhibition costs tenths of
    a cycle while its curves still lie among the clean ones.
    """
    peers = choose_peers(groups, finished, reference)
    judged = ~np.isnan(ct) & (groups.count(peers) >= FEWEST_PEERS)

    def compare(logs: Floats, sd: Floats | float) -> tuple[Floats, Floats, Mask]:
        """Return the ratio to the best wells, the shortfall beyond chance, and who is flagged."""
        logs = np.where(judged, logs, np.nan)
        best = groups.quantile(logs, peers, HEALTHY_QUANTILE)
        # Where wells known to be clean scatter more than most, the mark comes down to admit them.
        least = UNCERTAIN_SDS * sd
        worst_clean = groups.quantile(logs, peers & reference, 1 - HEALTHY_QUANTILE)
        known = groups.count(peers & ~reference) == 0
        shortfall = np.where(known, np.minimum(best, worst_clean + least), best) - logs
        # The non-negative garrote shrinks small shortfalls to zero, and large ones hardly at all.
        kept = np.maximum(shortfall, least)
        return np.exp(logs - best), kept * (1 - (least / kept) ** 2), shortfall > FLAGGED_SDS * sd

    rate_sd = _rate_sd(paced, groups, peers)
    rate, lost_rate, slow = compare(paced.parameters[:, LOG_RATE], rate_sd)
    log_slope = np.log(growth.slope(paced.parameters) * scale)
    slope, lost_slope, shallow = compare(log_slope, SLOPE_SCATTER)
    lost = -np.expm1(-lost_rate)
    delay = ct * np.maximum(SLOW_SHARE * lost, SHALLOW_COST * lost_slope)
    delay_sd = ct * np.maximum(SLOW_SHARE_SD * lost, SHALLOW_COST_SD * -np.log(slope))
    return Inhibition(rate, slope, delay, delay_sd, slow, slow | shallow)


def _rate_sd(paced: Solution, groups: Groups, peers: Mask) -> Floats:
    """Return the SD of a clean well's shortfall in log rate.

    The fit's standard errors include the model's own error, which is alike in all wells and
    cancels between them. So they are scaled down to the scatter of the faster half of the peers.
    """
    rates, errors = paced.parameters[:, LOG_RATE], paced.errors[:, LOG_RATE]
    usual_error = groups.quantile(errors, peers)
    gap = groups.quantile(rates, peers, HEALTHY_QUANTILE) - groups.quantile(rates, peers)
    # One well at the usual error joins the estimate, which steadies it in a small group.
    count = groups.count(peers)
    ratio = gap / ndtri(HEALTHY_QUANTILE) / usual_error
    share = np.minimum(np.sqrt((count * ratio**2 + 1) / (count + 1)), 1)
    # The mark is itself lifted by the errors of the wells that set it.
    return np.hypot(RATE_SCATTER, share * np.hypot(errors, usual_error))


def choose_peers(groups: Groups, finished: Mask, reference: Mask) -> Mask:
    """Choose a group's finished reference wells if it has enough, and else all that finished."""
    enough = groups.count(finished & reference) >= FEWEST_PEERS
    return finished & (reference | ~enough)
