"""Each check, on made-up draws that fail it alone."""

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.inference.diagnostics import Restart, combined, diagnose, mixing
from pcrbayes.inference.entries import entry_table


def checks(offset=0.0, diverging=0.0, deep=0.0, sticky=False, count=2, spread=1.0, effects=False):
    rng = np.random.default_rng(0)
    values, energy = rng.normal(size=(4, 400, count)), rng.normal(size=(4, 400))
    values[0, :, 1] = offset + spread * values[0, :, 1]
    stats = {
        "diverging": rng.uniform(size=(4, 400)) < diverging,
        "reached_max_treedepth": np.arange(1600).reshape(4, 400) < 1600 * deep,
        "energy": energy.cumsum(axis=1) if sticky else energy,
    }
    entries = pd.DataFrame({"name": "x", "position": range(count), "is_parameter": not effects})
    table = diagnose(
        mixing(entries.assign(free=True), values, count * effects),
        stats,
        lambda name, i: f"{name}[{i}]",
        lambda name: f"Look at {name}.",
    )
    return table.set_index("check")


def test_only_the_plates_own_variables_count_as_effects():
    model = pb.models.qpcr(pb.simulate(50, plates=2, random_seed=1))
    names = ["log_rate", "plate_ct_sd", "plate_ct_shift", "plate_ct_shift_weight"]
    entries = entry_table(model, {name: np.zeros(1) for name in names}, ["target"])
    assert list(entries.is_parameter) == [True, True, False, False]


@pytest.mark.parametrize("count", [2, 300])
def test_good_draws_pass(count):
    assert checks(count=count, effects=count > 2).passed.all()


@pytest.mark.parametrize(
    ("fault", "check", "advice"),
    [
        ({"offset": 1}, "r_hat", "disagree about x[1]"),
        ({"offset": 1}, "ess_bulk", "--draws"),
        ({"offset": np.nan}, "r_hat", "disagree about x[1]"),
        ({"diverging": 0.002}, "divergences", "can choose smaller steps itself"),
        ({"deep": 0.2}, "tree_depth", "cut 20%"),
        ({"sticky": True}, "bfmi", "tighter prior"),
    ],
)
def test_a_fault_is_named(fault, check, advice):
    row = checks(**fault).loc[check]
    assert not row.passed
    assert advice in row.advice


@pytest.mark.parametrize("stuck", [{"offset": 0.7}, {"spread": 0.3}, {"spread": 0.0}])
def test_one_stuck_chain_in_one_of_many_effects_is_caught(stuck):
    row = checks(count=300, effects=True, **stuck).loc["r_hat_effects"]
    assert (row.passed, row.parameter) == (False, "x[1]")


def test_only_effects_have_a_limit_that_allows_for_their_number():
    parameter = checks(offset=0.4, count=100).loc["r_hat"]
    effect = checks(offset=0.4, count=100, effects=True).loc["r_hat_effects"]
    assert 1.01 < parameter.value == effect.value < 1.02
    assert (parameter.limit, parameter.passed, effect.limit, effect.passed) == (
        1.01,
        False,
        1.02,
        True,
    )


@pytest.mark.parametrize("fault", [{"diverging": 0.002}, {"offset": 1}, {"sticky": True}, {}])
def test_the_cause_of_any_failure_is_given_once(fault):
    parts = [checks(**each).reset_index() for each in (fault, {}, fault)]
    assert " ".join(combined(parts, []).advice).count("Look at x.") == len(fault)


def test_the_advice_is_to_take_more_draws_than_have_failed():
    mixed = pd.DataFrame({"name": ["x"], "position": 0, "is_parameter": True, "r_hat": 1.1})
    mixed = mixed.assign(limit=1.01, ess_bulk=50, ess_tail=50, ess=50)
    table = diagnose(mixed, {"lp": np.zeros((4, 6400))}, lambda name, _: name)
    assert table.advice.str.contains("--draws 12800").all()


def test_a_fit_has_the_worst_of_its_parts_and_a_record_of_their_restarts():
    parts = [checks(diverging=0.002).reset_index(), checks(diverging=0.002, offset=1).reset_index()]
    restarts = [Restart(["divergences"], 7), Restart(["r_hat", "divergences"], 2)]
    table = combined(parts, restarts, truncated=0.25).set_index("check")
    assert table.value["r_hat"] == checks(offset=1).value["r_hat"]
    assert table.value["divergences"] == 2 * checks(diverging=0.002).value["divergences"]
    assert table.value[["restarts", "discarded_divergences"]].tolist() == [2, 9]
    assert table.parameter["restarts"] == "divergences, r_hat"
    assert table.passed[["restarts", "truncated_grids"]].tolist() == [True, False]
