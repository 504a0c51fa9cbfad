"""One sample's posterior given everything else, by integration over its log amount.

Arrays have shape (node, draw). The nodes are placed around each thing that the wells might mean:
their consensus, any well that disagrees with it, and an empty tube.
"""

import numpy as np
import pandas as pd

from pcrbayes.kernels.kinds import DENSITY
from pcrbayes.laws.wells import Reaction, WellLaw
from pcrbayes.results.posterior import column, outcomes

_CONSENSUS = np.linspace(-5.5, 5.5, 33)[:, None]
_DISSENT = np.linspace(-5, 5, 15)[:, None]
_BETWEEN = np.arange(-6, 6.1, 0.75)[:, None] + 1e-6
_EMPTY = np.r_[-30, -22, -16, -12, -9, -7, np.arange(-5.5, 3.1, 0.5)][:, None]
_MOST_DISSENTERS = 4


def implied_log_molecules(law: WellLaw, cases: pd.DataFrame, reaction: Reaction) -> np.ndarray:
    """Return the ln λ that each case's Ct suggests, a detection meaning at least one molecule."""
    implied = reaction.log_threshold - law.clock(reaction)(column(cases, "ct"))
    return implied if law.likelihood == "normal" else np.logaddexp(0, 2 * implied) / 2


def consensus_weights(cases: pd.DataFrame, implied: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Weigh the cases that agree with the middle detection, and give the others nothing."""
    seen = (cases.kind == DENSITY).to_numpy()
    seen = seen if seen.any() else ~seen
    level, spread = implied.mean(axis=1), sd.mean(axis=1)
    middle = np.flatnonzero(seen)[np.argsort(level[seen])[seen.sum() // 2]]
    weights = (
        seen * (np.abs(level - level[middle]) < 5 * spread[middle]) * cases["count"].to_numpy()
    )
    return weights / weights.sum()


def well_sd(reaction: Reaction, law: WellLaw, implied: np.ndarray) -> np.ndarray:
    """Return roughly how well one Ct measures ln λ."""
    noise = 0.0 if reaction.noise is None else reaction.noise
    yields = 1.0 if reaction.dispersion is None else reaction.dispersion
    counting = 0.0 if law.likelihood == "normal" else yields + (law.start == "poisson")
    return np.sqrt(noise**2 + counting * np.exp(-np.maximum(implied, 0)))


def nodes(law: WellLaw, cases: pd.DataFrame, reaction: Reaction) -> np.ndarray:
    """Return sorted shifts of ``reaction.log_molecules`` that cover the cases' likelihood."""
    molecules = implied_log_molecules(law, cases, reaction)
    implied, sd = molecules - reaction.log_molecules, well_sd(reaction, law, molecules)
    weights, counts = consensus_weights(cases, implied, sd), cases["count"].to_numpy()
    agreeing = counts[weights > 0].sum()
    few = np.median(weights @ molecules) < 2.5
    # Where molecules are few, the share of empty wells moves the amount too.
    centre = weights @ implied + (np.log(agreeing / counts.sum()) if few else 0.0)
    parts = [centre + weights @ sd / np.sqrt(agreeing) * _CONSENSUS]
    dissenters = np.flatnonzero((weights == 0) & (cases.kind == DENSITY))
    parts += [implied[i] + sd[i] * _DISSENT for i in dissenters[:_MOST_DISSENTERS]]
    if len(dissenters):
        parts.append(centre + _BETWEEN)
    if few or (cases.kind != DENSITY).any():
        parts.append(_EMPTY - reaction.log_molecules.max(axis=0))
    if (cases.kind != DENSITY).all():
        parts.append(centre + np.arange(1.0, 12.0)[:, None])
    return np.sort(np.concatenate(parts), axis=0)


def log_likelihood(
    law: WellLaw, cases: pd.DataFrame, reaction: Reaction, shifts: np.ndarray
) -> np.ndarray:
    """Return that of all the cases together, at each shift."""
    shifted = reaction._replace(log_molecules=reaction.log_molecules + shifts[:, None])
    each = law.log_probability(*outcomes(cases), shifted)
    return (each * column(cases, "count")).sum(axis=1)


def cumulative(points: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Return the cdf at the points, taking the log density to be linear between them."""
    log_density = np.maximum(
        np.nan_to_num(log_density - np.nanmax(log_density, axis=0), nan=-700), -700
    )
    fall = np.maximum(np.abs(np.diff(log_density, axis=0)), 1e-12)
    higher = np.maximum(log_density[1:], log_density[:-1])
    mass = np.diff(points, axis=0) * np.exp(higher) * -np.expm1(-fall) / fall
    cdf = np.concatenate([np.zeros_like(mass[:1]), np.cumsum(mass, axis=0)])
    return cdf / cdf[-1]


def quantiles(points: np.ndarray, log_density: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Invert `cumulative` at q, which has shape (any, draw)."""
    cdf = cumulative(points, log_density)
    left = np.minimum((cdf[1:, None] < q).sum(axis=0), len(points) - 2)

    def at(values: np.ndarray, offset: int) -> np.ndarray:
        return np.take_along_axis(values, left + offset, axis=0)

    share = (q - at(cdf, 0)) / np.maximum(at(cdf, 1) - at(cdf, 0), 1e-300)
    with np.errstate(invalid="ignore"):
        rise = np.clip(np.nan_to_num(at(log_density, 1) - at(log_density, 0)), -30, 30)
    rise = np.where(np.abs(rise) < 1e-6, 1e-6, rise)
    within = np.log1p(np.clip(share, 0, 1) * np.expm1(rise)) / rise
    return at(points, 0) + within * (at(points, 1) - at(points, 0))
