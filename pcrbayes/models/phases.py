"""A clock whose rate changes at unknown cycles."""

from math import log
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design import rough
from pcrbayes.distributions.guided import Guide, Guided
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.laws.wells import WellLaw, fitted_clock
from pcrbayes.models import assay
from pcrbayes.models.parts import add_dim, data, index
from pcrbayes.models.priors import Priors
from pcrbayes.results.phases import PHASE_CONCENTRATION, PHASE_HORIZON
from pcrbayes.theory.clock import Clock

# A phase may well be slow, so each has a wide prior: efficiencies from 0.4 to 1.9.
PHASE_RATE, PHASE_RATE_SD = 0.6, 0.3


def phased_clock(
    priors: Priors, tubes: pd.DataFrame, phases: int, law: WellLaw, guess: np.ndarray
) -> Clock:
    """A rate for each phase of each target, and the lengths of all phases but the last.

    `guess` is at each target's single-copy Ct.
    """
    add_dim("phase", range(1, phases + 1))
    add_dim("ended_phase", range(1, phases))
    lengths = _lengths(priors, tubes, len(guess), phases)
    rate = assay.given_rate(priors, ("target", "phase"))
    if rate is None:
        mean_rates = np.exp(rough.log_rates(tubes, "target_id", len(guess))[0])
        series = rough.dilution_series(tubes)
        weight = 1 / _variance(priors, series, law, guess, mean_rates)
        products = _cross_products(series, weight, lengths, phases)
        rate = assay.named_rate(_log_rates(products, phases), ("target", "phase"))
    return fitted_clock(rate, lengths, PYTENSOR)


def _lengths(priors: Priors, tubes: pd.DataFrame, targets: int, phases: int) -> TensorVariable:
    dims = "target", "ended_phase"
    if priors.which("phase_lengths"):
        return priors.variable("phase_lengths", dims)
    shares = pm.Dirichlet(
        "phase_shares", np.full(phases, PHASE_CONCENTRATION), dims=("target", "phase")
    )
    ends = [rough.bends(tubes[tubes.target_id == i], phases, PHASE_HORIZON) for i in range(targets)]
    start = np.diff(np.array(ends) / PHASE_HORIZON, prepend=0, append=1)
    pm.modelcontext(None).set_initval(shares, start)
    return pm.Deterministic("phase_lengths", PHASE_HORIZON * shares[:, :-1], dims=dims)


def _variance(
    priors: Priors, tubes: pd.DataFrame, law: WellLaw, guess: np.ndarray, rates: np.ndarray
) -> TensorVariable:
    """Return roughly the variance of the log amount that each tube's Ct implies."""
    target, rate = index(tubes.target_id), data(rates[tubes.target_id])
    single = data(guess)
    if priors.which("single_copy_ct", "threshold") != "threshold":
        single = assay.single_copy_ct(priors, assay.MICROLITRE_WELLS, guess)
    # Near one molecule a Ct stops following the amount, so such tubes count for next to nothing.
    few = pt.exp(rate * (data(tubes.ct) - single[target]))
    in_well: Any = few * (1.5 + 10 * few)
    if law.likelihood != "paper":
        name = priors.which("ct_sd", "noise") or "ct_sd"
        in_well += (priors.variable(name)[target] * (rate if name == "ct_sd" else 1.0)) ** 2
    variance = in_well / data(tubes.wells.astype(float)) + 1e-6
    if priors.vanishes("preparation_sd"):
        return variance
    return variance + 1.5 * priors.variable("preparation_sd")[target] ** 2


def _cross_products(
    tubes: pd.DataFrame, weight: TensorVariable, lengths: TensorVariable, phases: int
) -> TensorVariable:
    """Return each target's weighted cross-products of the cycles in each phase and the log amount.

    Along a dilution series, the log amount plus the sum of rate × cycles is constant.
    """
    target, series = index(tubes.target_id), index(tubes.groupby(["run", "series"]).ngroup())
    spent = fitted_clock(np.eye(phases), lengths[target, None], PYTENSOR)(data(tubes.ct)[:, None])
    columns = pt.concatenate([spent, data(tubes.amount)[:, None]], axis=1)
    share = weight / pt.zeros_like(weight)[series].inc(weight)[series]
    columns -= pt.zeros_like(columns)[series].inc(share[:, None] * columns)[series]
    weighted = columns * weight[:, None]
    total = pt.zeros((pm.modelcontext(None).dim_lengths["target"], phases + 1, phases + 1))
    return total[target].inc(weighted[:, :, None] * columns[:, None, :])


def _log_rates(products: TensorVariable, phases: int) -> TensorVariable:
    """Guide each rate by least squares, given the boundaries and the rates before it.

    A rate is known closely while dilutions cross in its phase, and only from its prior once a
    boundary has moved past them. A guide that ignored the boundaries would leave that funnel.
    """
    prior_rows = np.c_[np.eye(phases), np.full(phases, -PHASE_RATE)] / (PHASE_RATE * PHASE_RATE_SD)
    products += prior_rows.T @ prior_rows
    # Gaussian elimination, from the last phase, leaves each equation free of the later rates.
    equations = {}
    for phase in reversed(range(phases)):
        row = equations[phase] = products[:, phase]
        products -= row[:, :, None] * row[:, None, :] / row[:, phase, None, None]

    log_rates: list[TensorVariable] = []
    for phase, row in sorted(equations.items()):
        known = row[:, -1] + sum(row[:, i] * pt.exp(value) for i, value in enumerate(log_rates))
        rate = 0.1 + pt.softplus(20 * (-known / row[:, phase] - 0.1)) / 20  # a smooth floor
        # In the logarithm, the prior's precision does not depend on the rate.
        precision = (row[:, phase] - prior_rows[0, 0] ** 2) * rate**2 + PHASE_RATE_SD**-2
        guide = Guide(pt.log(rate), precision**-0.5, tails=0.3)
        prior = pm.Normal.dist(log(PHASE_RATE), PHASE_RATE_SD)
        log_rates.append(Guided(f"log_rate_{phase + 1}", prior, guide, dims="target"))
    return pt.stack(log_rates, axis=1)
