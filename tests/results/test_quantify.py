"""`Fit.quantify`."""

import numpy as np
import pytest

import pcrbayes as pb
from pcrbayes.errors import InputWarning
from tests.conftest import quiet_fit
from tests.experiments import holds, samples


@pytest.mark.validate
def test_it_agrees_with_a_full_refit():
    # A refit also learns the scatter from the unknowns, so the calibration must know it already.
    wells = pb.simulate([0, 0.5, 2, 30, 1e3, 1e5], replicates=24, random_seed=1)
    new = wells[wells.role == "unknown"].groupby("sample").head(3)
    known = wells[wells.role != "unknown"]
    with pytest.warns(InputWarning, match="from one plate"):
        quick = quiet_fit(known).quantify(new).set_index("sample")
    # With the default draws, the refit's own error in a skewed tail is half of the tolerance.
    full = samples(quiet_fit(wells.loc[known.index.union(new.index)], draws=4000)).loc[quick.index]
    for name in ("estimate", "lower", "upper"):
        assert ((quick[name] - full[name]).abs() < 0.1 * (full.upper - full.lower)).all()
    assert quick["flags"].equals(full["flags"])


def test_a_new_plate_is_less_sure_than_a_known_one(plates_fit):
    wells = plates_fit.analysis.design.wells.query("target == 'common' and sample == 'first'")
    known, new = (
        plates_fit.quantify(wells.assign(plate=name)).iloc[0] for name in ("plate 1", "new")
    )
    assert np.log(new.upper / new.lower) > 1.5 * np.log(known.upper / known.lower)
    assert holds(known, 500)


def test_what_it_cannot_do_is_refused(demo_fit, counts_fit):
    with pytest.raises(pb.InputError, match="has no target 'other'"):
        demo_fit.quantify(pb.simulate(1, target="other", random_seed=0))
    with pytest.raises(pb.InputError, match="needs no calibration"):
        counts_fit.quantify(pb.simulate(1, random_seed=0))
