"""Simulated plates of amplitudes, with their truth. They share nothing with the classifier.

Molecules fall into partitions of varying volume and amplify along a logistic curve. Rain is a
partition that starts late, or an empty one with a side product. Dyes compete and leak, and the
noise is skewed and heavy-tailed.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit


@dataclass(frozen=True)
class Assay:
    """Levels are by channel. Noise, drift and the twin's height are parts of the step."""

    negative: tuple[float, ...] = (1000.0, 1500.0)
    step: tuple[float, ...] = (7000.0, 4000.0)
    noise: float = 0.012
    plateau_sd: float = 0.03
    skew: float = 0.0  # the mean of an exponential term, in units of the noise
    freedom: float = 30.0  # of the noise's Student law
    drift: float = 0.0  # the standard deviation of a well's baseline
    rain: float = 0.0  # the share of occupied partitions that start late
    false_rain: float = 0.0  # empty partitions with a side product, for each occupied one
    spill: tuple[float, float] = (0.0, 0.0)  # each channel into the next, and into the last
    competition: float = 0.0  # the loss of signal where a partition holds another target too
    twin: tuple[float, float] = (0.0, 0.0)  # the share with a raised baseline, and its height
    debris: float = 0.0  # the share of dim fragments, which hold nothing
    decimals: int = 3


CLEAN = Assay()
INSTRUMENTS = {
    "QX200": (CLEAN, 18_000),
    "QIAcuity": (Assay((22.0, 35.0), (90.0, 60.0), noise=0.02, decimals=1), 8_300),
    "Naica": (Assay((9000.0, 4000.0), (24000.0, 15000.0), noise=0.02, decimals=0), 25_000),
    "Absolute Q": (Assay((-40.0, 300.0), (15000.0, 6000.0), skew=1.0, decimals=0), 20_480),
}


@dataclass(frozen=True)
class Well:
    amplitudes: np.ndarray
    occupied: np.ndarray

    @property
    def positives(self):
        return self.occupied.sum(axis=0)


def simulate_well(rng, lam, assay=CLEAN, *, linked=0.0, partitions=12_000):
    """Simulate free molecules at `lam` by channel, and `linked` ones that carry every target."""
    shape = partitions, len(assay.step)
    step = np.array(assay.step)
    debris = rng.random((partitions, 1)) < assay.debris
    volume = rng.lognormal(0, 0.02, (partitions, 1)) * ~debris
    occupied = rng.poisson(volume * lam, shape) + rng.poisson(volume * linked) > 0

    # A bad partition is late in both channels half of the time.
    luck = np.where(rng.random((partitions, 1)) < 0.5, rng.random(volume.shape), rng.random(shape))
    spare_cycles = np.where(luck < assay.rain, rng.normal(0.5, 2.5, shape), 12.0)
    signal = occupied * expit(0.6 * spare_cycles) * rng.normal(1, assay.plateau_sd, shape)
    signal *= 1 - assay.competition * (occupied.sum(axis=1, keepdims=True) > 1)
    odds = assay.false_rain * occupied.sum(axis=0) / np.maximum((~occupied).sum(axis=0), 1)
    signal += (~occupied & (rng.random(shape) < odds)) * rng.beta(1.2, 2.5, shape)

    leak = sum(part * np.eye(shape[1], k=k) for part, k in zip(assay.spill, (1, -1), strict=True))
    noise = rng.standard_t(assay.freedom, shape) + assay.skew * rng.exponential(size=shape)
    raised = assay.twin[1] * (rng.random((partitions, 1)) < assay.twin[0])
    base = assay.negative + step * (assay.drift * rng.normal(size=shape[1]) + raised)
    base = base * np.where(debris, rng.uniform(0.3, 0.8, volume.shape), 1)
    light = (signal * step) @ (np.eye(shape[1]) + leak) + assay.noise * step * noise
    amplitudes = base + light * rng.normal(1, 0.02)
    return Well(np.round(amplitudes, assay.decimals), occupied)


def simulate_plate(seed, lams, assay=CLEAN, *, linked=0.0, partitions=12_000, **changes):
    """Simulate a well for each of `lams`, with `changes` to the assay."""
    rng, assay = np.random.default_rng(seed), replace(assay, **changes)
    return [simulate_well(rng, lam, assay, linked=linked, partitions=partitions) for lam in lams]


def amplitude_table(wells, samples):
    """Return a plain table, with a row for each partition."""
    return pd.concat(
        pd.DataFrame(well.amplitudes, columns=["Ch1 Amplitude", "Ch2 Amplitude"]).assign(
            well=f"{'ABCDEFGH'[i // 12]}{i % 12 + 1:02}", sample=sample
        )
        for i, (well, sample) in enumerate(zip(wells, samples, strict=True))
    ).reset_index(drop=True)
