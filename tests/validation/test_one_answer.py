"""`pm.sample` on a built model has no integral, guide or leap. It must agree with `fit`."""

import numpy as np
import pymc as pm
import pytest
from arviz_stats.base import array_stats

import pcrbayes as pb
from tests.conftest import quiet_fit
from tests.experiments import simulated_study

pytestmark = pytest.mark.validate


def sparse_plate():
    wells = pb.simulate({"empty": 0, "one in three": 0, "few": 4, "many": 900}, random_seed=1)
    wells.loc[wells.index[wells["sample"] == "one in three"][0], "ct"] = 38.2
    return wells.drop(columns="status")


CASES = {
    "qpcr": (pb.models.qpcr, sparse_plate, {}),
    "study": (
        pb.models.qpcr,
        lambda: simulated_study(list("abcdef"), fold=3, level=20, seed=1),
        {"formula": "group", "reference": "reference"},
    ),
    "counts": (
        pb.models.dpcr,
        lambda: pb.simulate([0, 0.05, 100], kind="counts", blanks=2, random_seed=2),
        {},
    ),
    "partitions": (
        pb.models.dpcr,
        lambda: pb.simulate(
            [5, 400], kind="partitions", replicates=2, partitions=200, random_seed=3
        ),
        {},
    ),
    "joint": (
        pb.models.joint,
        lambda: pb.simulate([2, 400], kind="joint", random_seed=4),
        {"template_volume": 2},
    ),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_every_quantity_agrees(name):
    builder, make, options = CASES[name]
    wells = make()
    ours = quiet_fit(wells, draws=2000, **options).idata.posterior.quantity.to_numpy()
    theirs = pm.sample(
        2000,
        chains=4,
        target_accept=0.95,
        model=builder(wells, **options),
        random_seed=1,
        progressbar=False,
    ).posterior.quantity.to_numpy()
    varied, scores = np.ptp(np.log(ours), axis=(0, 1)) > 1e-6, []
    for share in (0.025, 0.5, 0.975):
        cut = np.quantile(ours, share, axis=(0, 1))
        below = [np.moveaxis(x < cut, -1, 0)[varied].astype(float) for x in (ours, theirs)]
        sizes = [np.minimum(array_stats.ess(x, method="mean"), x[0].size) for x in below]
        error = np.sqrt(share * (1 - share) * (1 / sizes[0] + 1 / sizes[1]))
        scores += list((below[1].mean(axis=(1, 2)) - share) / error)
    print(
        f"{name}: {len(scores)} quantiles, at most {np.abs(scores).max():.1f} standard errors apart"
    )
    assert np.abs(scores).max() < 3.5
