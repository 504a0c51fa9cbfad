"""What is done about draws that fail a check."""

import numpy as np
import pytest
import xarray as xr
from pcrbayes.inference.attempts import ATTEMPTS, persevere

from pcrbayes.inference.diagnostics import diagnose
from pcrbayes.inference.sampling import Effort


def run(repeats=1, sticks_below=1, safe_from=0, apart=0, check=lambda i: diagnose(i, ["x"])):
    """Sample normals, each repeated so often, with divergences below a target acceptance."""
    rng, dims, made = np.random.default_rng(0), ("chain", "draw"), []

    def draw(effort):
        shape = effort.chains, effort.draws
        times = repeats if effort.target_accept < sticks_below else 1
        values = rng.normal(size=shape).repeat(times, axis=1)[:, : effort.draws]
        values[0] += apart
        made.append(values)
        stats = {
            "diverging": (dims, np.full(shape, effort.target_accept < safe_from)),
            "reached_max_treedepth": (dims, np.zeros(shape)),
            "energy": (dims, rng.normal(size=shape)),
        }
        groups = {"posterior": xr.Dataset({"x": (dims, values)}), "sample_stats": xr.Dataset(stats)}
        draws = {"draw": np.arange(effort.draws)}
        return xr.DataTree.from_dict({k: v.assign_coords(draws) for k, v in groups.items()})

    effort = Effort(1000, 400, 4, 0.85, "diag")
    return persevere(draw, check, effort, ATTEMPTS, print), made


def test_good_draws_are_taken_at_once():
    outcome, made = run()
    assert outcome.attempts == len(made) == 1


def test_too_few_draws_are_kept_and_added_to():
    outcome, made = run(repeats=14)
    assert outcome.checks.passed.all()
    assert outcome.effort.draws == outcome.idata.posterior.sizes["draw"] > 1000
    assert (outcome.idata.posterior.x == np.hstack(made)).all()


@pytest.mark.parametrize(("r_hat", "draws"), [(1.011, 1500), (1.015, 2000)])
def test_a_slight_miss_costs_fewer_draws(r_hat, draws):
    def check(idata):
        table = diagnose(idata, ["x"])
        if idata.posterior.sizes["draw"] == 1000:
            table.loc[table.check == "r_hat", ["value", "passed"]] = r_hat, False
        return table

    outcome, _ = run(check=check)
    assert outcome.effort.draws == outcome.idata.posterior.sizes["draw"] == draws


def test_divergent_draws_are_replaced():
    outcome, made = run(safe_from=0.9)
    assert outcome.checks.passed.all()
    assert (outcome.idata.posterior.x == made[-1]).all()


def test_chains_that_stick_get_shorter_steps_once_more_draws_have_failed():
    outcome, made = run(repeats=50, sticks_below=0.9)
    assert [len(draws.T) for draws in made] == [1000, 1000, 2000, 4000]
    assert outcome.checks.passed.all()


def test_effort_is_bounded():
    slow, _ = run(repeats=80)
    assert not slow.checks.passed.all()
    assert slow.effort.draws == 4000
    stuck, _ = run(apart=10)
    assert (stuck.attempts, stuck.effort.draws) == (2, 1000)
