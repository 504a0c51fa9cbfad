"""Vehtari et al.'s R-hat and effective sample sizes, for arrays of shape (variable, chain, draw).

They equal ArviZ's. Importing that takes as long as sampling a plate, and it loops over variables.
"""

import numpy as np
from scipy.special import ndtri


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the worse of those for the location and for the spread."""
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.maximum(*(_r_hat(_normal_scores(each)) for each in (halves, folded)))


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    return _ess(_normal_scores(_halves(draws)))


def ess_tail(draws: np.ndarray) -> np.ndarray:
    """Return the lesser of those for the 5% and the 95% point."""
    ends = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return np.minimum(*(_ess(_halves(draws <= end).astype(float)) for end in ends))


def bfmi(energy: np.ndarray) -> np.ndarray:
    """Return each chain's Bayesian fraction of missing information."""
    return (np.diff(energy) ** 2).mean(axis=-1) / energy.var(axis=-1, ddof=1)


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(len(draws), -1)
    ranks = np.empty(flat.shape)
    for own, values, order in zip(ranks, flat, flat.argsort(), strict=True):
        ordered = values[order]  # Tied draws share their mean rank.
        own[order] = ordered.searchsorted(ordered, "left") + ordered.searchsorted(ordered, "right")
    return ndtri((ranks / 2 + 1 / 8) / (flat.shape[1] + 1 / 4)).reshape(draws.shape)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def _ess(draws: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations in pairs, for as long as those are positive and falling."""
    count, chains, length = draws.shape
    means = draws.mean(axis=2, keepdims=True)
    power = np.abs(np.fft.rfft(draws - means, 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=1))[:, :length] / length
    within, total = covariance[:, :1] * length / (length - 1), covariance[:, :1]
    rho = 1 - (within - covariance) / (total + means.var(axis=1, ddof=1)).clip(min=1e-300)
    rho[:, 0] = 1
    pairs = rho[:, : (length - 1) // 2 * 2].reshape(count, -1, 2).sum(axis=2)
    falling = np.minimum.accumulate(pairs, axis=1)[:, :-1].clip(min=0)
    last = rho[np.arange(count), 2 * (falling > 0).sum(axis=1)]
    tau = 2 * falling.sum(axis=1) - 1 + last.clip(min=0)
    size = chains * length
    return size / np.where(np.ptp(draws, axis=(1, 2)) > 0, tau.clip(min=1 / np.log10(size)), 1)
