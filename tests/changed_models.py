"""Built models that a user has changed or added to. Each function returns wells and a model."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pcrbayes as pb
from tests.experiments import simulated_study

COUNTS = pb.simulate({"a": 100, "b": 30}, kind="counts", random_seed=7)
PLATE = pb.simulate({"few": 5, "many": 900}, standards=[1e5, 1e3, 10], blanks=0, random_seed=2)
# Three bottles at each of four sites, whose log amounts have an SD of 0.25 about their site's.
SITE, SITE_LEVELS = np.repeat(range(4), 3), np.log([300, 800, 150, 2000])
_SCATTER = np.random.default_rng(0).normal(0, 0.25, len(SITE))
BOTTLES = pb.simulate(np.exp(SITE_LEVELS[SITE] + _SCATTER), kind="counts", blanks=0, random_seed=3)


def do(model, **interventions):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Intervention expression references")
        return pm.do(model, interventions)


def half_recovered():
    with pb.models.dpcr(COUNTS) as model:
        recovered = pm.Beta("recovered", 500, 500)
    return COUNTS, do(model, lam=model["lam"] * recovered)


def lost_in_the_well():
    """Only the unknowns lose half of their molecules."""
    model = pb.models.qpcr(PLATE)
    unknown = np.array(["standard" not in tube for tube in model.coords["tube"]])
    return PLATE, do(model, log_molecules=model["log_molecules"] + np.log(0.5) * unknown)


def site_for_each_group():
    wells = simulated_study(list("abcdef"), fold=3, seed=1)
    with pb.models.qpcr(wells, formula="group", reference="reference") as model:
        site = pm.Normal("site", 0, 1, shape=2)
    return wells, do(model, sample_effect=model["sample_effect"] + site[np.repeat([0, 1], 3)])


def fixed_start_copy():
    model = pb.models.qpcr(PLATE, start="fixed")
    return PLATE, do(model, dispersion=2 * model["dispersion"])


def bottles_by_potential():
    with pb.models.dpcr(BOTTLES) as model:
        site, sd = pm.Normal("site", 6, 3, shape=4), pm.HalfNormal("bottle_sd", 1)
        pm.Potential("bottles", pm.logp(pm.Normal.dist(site[SITE], sd), model["log_amount"]))
    return BOTTLES, model


def bottles_under_sites():
    with pb.models.dpcr(BOTTLES) as model:
        site = pm.Normal("site", pm.Normal("river", 6, 3), pm.HalfNormal("site_sd", 1), shape=4)
        bottle = pm.Normal("bottle", site[SITE], pm.HalfNormal("bottle_sd", 1))
    return BOTTLES, do(model, log_amount=bottle)


def logistic_bottles():
    """This hierarchy has no square in its density, and no mode."""
    with pb.models.dpcr(BOTTLES) as model:
        site, scale = pm.Normal("site", 6, 3, shape=4), pm.HalfNormal("bottle_scale", 1)
        bottle = pm.Logistic("bottle", site[SITE], scale)
    return BOTTLES, do(model, log_amount=bottle)


def zero_sum_replicates():
    with pb.models.dpcr(COUNTS) as model:
        position = pm.ZeroSumNormal("position", 0.1, shape=3)
    return COUNTS, do(
        model, well_effect=model["well_effect"] + position[np.arange(len(COUNTS)) % 3]
    )


def a_known_step():
    """The second sample is known to hold more, which its counts only just deny."""
    wells = pb.simulate({"a": 103, "b": 100}, kind="counts", blanks=0, random_seed=1)
    with pb.models.dpcr(wells) as model:
        step = pm.Gamma("step", 2, 40)
        first = pm.Normal("first", 4, 2)
    return wells, do(model, log_amount=pt.stack([first, first + step]))


def colonies_counted():
    with pb.models.qpcr(PLATE) as model:
        pm.NegativeBinomial(
            "colonies",
            mu=model["quantity"][-1] / 20,
            alpha=pm.Gamma("alpha", 20, 1),
            observed=[30, 41],
        )
    return PLATE, model


def counted_again():
    model = pb.models.dpcr(COUNTS)
    return COUNTS, pm.observe(model, {"positives": 2 * COUNTS.positives.to_numpy(int)})


def one_assay_on_two_targets():
    wells = pd.concat([PLATE, PLATE[PLATE.role == "unknown"].assign(target="other")])
    with pb.models.qpcr(wells) as model:
        pm.Potential(
            "alike", pm.logp(pm.StudentT.dist(4, sigma=0.3), pt.diff(model["single_copy_ct"]))
        )
    return wells, model


CHANGED = [
    half_recovered, lost_in_the_well, site_for_each_group, fixed_start_copy, bottles_by_potential,
    bottles_under_sites, logistic_bottles, zero_sum_replicates, a_known_step, colonies_counted,
    counted_again, one_assay_on_two_targets,
]  # fmt: skip
