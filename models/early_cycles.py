"""Molecules and rate from the raw readings of a curve's early cycles, while its growth is free.

By the last of those cycles a well holds billions of copies, so chance has done its work. One
`Fluorescence` variable for each well then fixes all its readings, but for the instrument's noise.
"""

import numpy as np
import pymc as pm
from pymc.distributions import transforms

import pcrbayes as pb

WELLS, CYCLES = 12, np.arange(16, 29)
# The signal of one copy. Curves cannot tell it from the number of molecules: it takes a standard.
GAIN = 1e-9
TRUTH = {"lam": 20, "rate": 0.66, "background": 0.5, "noise": 0.01}


def signal(last, rate, background):
    return background + last[:, None] * np.exp(rate * (CYCLES - CYCLES[-1]))


def simulate(rng):
    rate = TRUTH["rate"]
    copies = rng.gamma(rng.poisson(TRUTH["lam"], WELLS)) * np.exp(rate * CYCLES[-1])
    return rng.normal(signal(GAIN * copies, rate, TRUTH["background"]), TRUTH["noise"])


def build(readings):
    with pm.Model(coords={"well": range(WELLS), "cycle": CYCLES}) as model:
        lam = pm.LogNormal("lam", np.log(100), 3)
        rate = pm.Uniform("rate", 0.5, 0.75)
        background = pm.Normal("background", readings[:, 0].mean(), 1)
        law = {"lam": lam, "cycle": CYCLES[-1], "rate": rate, "gain": GAIN, "background": 0}
        last = pb.Fluorescence("last", **law, transform=transforms.log, dims="well")
        mean, noise = signal(last, rate, background), pm.LogNormal("noise", np.log(0.02), 1)
        pm.Normal("reading", mean, noise, observed=readings, dims=("well", "cycle"))
    return model


if __name__ == "__main__":
    idata = pm.sample(model=build(simulate(np.random.default_rng(1))), chains=4, random_seed=1)
    print(pm.stats.summary(idata, list(TRUTH), ci_prob=0.95), TRUTH, sep="\n")
