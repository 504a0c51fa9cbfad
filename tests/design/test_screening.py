"""Which qPCR tubes are taken to be inhibited."""

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.design.options import Options
from pcrbayes.design.screening import screened_design
from pcrbayes.errors import InputWarning

NONE = [np.nan] * 3


def screen(wells):
    return screened_design(wells, Options()).wells


def table(*tubes):
    rows = [(plate, "s", dilution, ct) for plate, dilution, cts in tubes for ct in cts]
    return pb.read(pd.DataFrame(rows, columns=["plate", "sample", "dilution", "ct"]))


@pytest.mark.parametrize(
    "tubes",
    [
        [("a", 1, NONE), ("a", 10, [33, 33.2, 33.4])],
        [("a", 1, [31, 31, 31]), ("a", 10, [30, 30, 30])],
        [("a", 1, [29, 36, 40]), ("a", 10, [32, 32, 32])],
        [("a", 1, NONE), ("b", 1, [28, 28, 28])],
    ],
)
def test_a_tube_with_far_too_little_is_excluded(tubes):
    with pytest.warns(InputWarning, match="inhibited or failed: 3 wells"):
        wells = screen(table(*tubes))
    assert wells.excluded_as.tolist() == ["inhibited"] * 3 + [""] * 3
    assert (wells.status == "excluded").tolist() == [True] * 3 + [False] * 3
    kept = pb.read(table(*tubes).assign(excluded_as="no"))
    assert screen(kept) is kept


@pytest.mark.parametrize(
    "tubes",
    [
        [("a", 1, NONE), ("a", 10, [30, np.nan, np.nan])],  # one well may be contaminated
        [("a", 1, [25, 25, 25]), ("a", 10, NONE)],  # dilution does not inhibit
        [("a", 1, [25, 25, 25]), ("b", 1, [31, 31, 31])],  # either may be right
        [("a", 1, [27.5, 27.5, 27.5]), ("b", 10, [28, 28, 28])],  # plates differ
    ],
)
def test_other_conflicts_are_left_to_the_model(tubes):
    assert "excluded_as" not in screen(table(*tubes))


def test_honest_dilutions_are_kept():
    levels = np.geomspace(0.3, 1e5, 400)
    wells = pb.simulate(np.outer(levels, [1, 0.5, 0.1]).ravel(), random_seed=0)
    own = wells.role == "unknown"
    position = np.arange(own.sum()) // 3
    wells.loc[own, "sample"] = (position // 3).astype(str)
    wells.loc[own, "dilution"] = np.array([1.0, 2, 10])[position % 3]
    assert "excluded_as" not in screen(wells)


@pytest.mark.parametrize(
    "cts", [np.repeat([24, 27.3, 30.6, 34, 37], 3), np.repeat([22.5, 25.8, 30], 2), [11, 20, 22.4]]
)
def test_unlike_wells_under_one_name_are_pointed_out(cts):
    with pytest.warns(InputWarning, match=r"wells of s \(target\) differ .* --layout"):
        screen(table(("a", 1, cts)))


def test_unlike_wells_are_named_with_their_plate():
    with pytest.warns(InputWarning, match=r"wells of s \(target, plate b\) differ"):
        screen(table(("a", 1, [20, 20.1, 20.2]), ("b", 1, [11, 20, 22.4])))


@pytest.mark.parametrize(
    "cts", [[24, 24.1, 24.2, 24, 24.3, 35], [11, 20, 20.3], [34, 36.5, 39], [24, 26.5, 29, np.nan]]
)
def test_a_stray_well_or_few_molecules_do_not_make_wells_unlike(cts):
    assert "to be replicates" not in str(screen(table(("a", 1, cts))).attrs)


def test_empty_wells_beside_full_ones_are_pointed_out():
    witness = table(("a", 1, [33] * 6)).assign(sample="witness")
    with pytest.warns(InputWarning, match=r"wells of s \(target\) differ"):
        screen(
            pb.read(pd.concat([table(("a", 1, [25, 25, 25, *NONE])), witness]).drop(columns="well"))
        )
    series = pb.simulate(np.geomspace(0.1, 100, 200), replicates=8, random_seed=0)
    assert "to be replicates" not in str(screen(series).attrs)


def test_an_internal_control_has_no_curve():
    wells = pb.simulate(2, random_seed=0).drop(columns="status")
    control = wells.assign(target="IPC", ct=np.random.default_rng(0).normal(30, 0.3, len(wells)))
    with pytest.warns(InputWarning, match="standards of IPC do not come earlier"):
        screened = screen(pb.read(pd.concat([wells, control])))
    assert set(screened.target[screened.role == "standard"]) == {"target"}
    assert screened.quantity[screened.target == "IPC"].isna().all()
