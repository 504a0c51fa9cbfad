"""Melts of wells in which an amplicon and a primer dimer compete for the primers.

The process shares nothing with the analysis. Both products grow cycle by cycle from a common pool,
each melts by van 't Hoff's two-state law, and the dye dims exponentially with temperature.
"""

from dataclasses import dataclass

import numpy as np

PRIMERS, THRESHOLD, CYCLES = 3e12, 0.05, 40
# Base pairs, and the enthalpy over the gas constant in kelvin, which sets the width of a peak.
LENGTHS, ENTHALPIES = np.array([140, 55]), np.array([1.9e5, 0.9e5])


@dataclass
class Plate:
    temperatures: np.ndarray
    readings: np.ndarray
    cts: np.ndarray
    dimer_shares: np.ndarray


def simulate_plate(seed, copies, *, tms=(84.0, 76.5), dimers=3.0, step=0.5, noise=0.002):
    """`dimers` is how many molecules of dimer a well starts with, as a rule."""
    rng, size = np.random.default_rng(seed), len(copies)
    molecules = np.c_[rng.poisson(copies), dimers * rng.lognormal(0, 1, size)].astype(float)
    signals = []
    for _ in range(CYCLES):
        left = np.maximum(1 - molecules.sum(axis=1, keepdims=True) / PRIMERS, 0)
        molecules *= 1 + np.array([0.95, 0.98]) * left
        signals.append(molecules @ LENGTHS / (PRIMERS * LENGTHS[0]))
    cts = [
        np.interp(np.log(THRESHOLD), np.log(curve + 1e-300), 1 + np.arange(CYCLES), right=np.nan)
        for curve in np.transpose(signals)
    ]
    masses = molecules * LENGTHS / (PRIMERS * LENGTHS[0])
    degrees = np.arange(65, 95.01, step)
    midpoints = 273.15 + np.add(tms, rng.normal(0, 0.15, (size, 1)))
    exponents = ENTHALPIES[:, None] * (1 / midpoints[..., None] - 1 / (273.15 + degrees))
    bound = (masses[..., None] / (1 + np.exp(exponents))).sum(axis=1)
    readings = (bound + 0.12) * np.exp(-0.022 * (degrees - 65)) * rng.normal(1, 0.08, (size, 1))
    readings += rng.normal(0, noise, readings.shape)
    shares = masses[:, 1] / np.maximum(masses.sum(axis=1), 1e-300)
    return Plate(degrees, 1e4 * readings, np.array(cts), shares)
