"""What is done about draws that fail a check."""

import numpy as np
import pymc as pm
import pytest

import pcrbayes as pb
from pcrbayes.inference.density.marginal import Marginal
from pcrbayes.inference.progress import Progress
from pcrbayes.inference.sampler.nuts import Chains, Effort
from pcrbayes.inference.sampler.rounds import Sampler
from pcrbayes.models.builders import ORIGINS


@pytest.fixture(scope="module")
def traced():
    """Its one coordinate is a standard normal that belongs to no target, and so never leaps."""
    with pb.models.dpcr(pb.simulate(1, kind="counts", random_seed=0), priors={"well_sd": 0}) as m:
        pm.Normal("x")
    return Marginal(m, ORIGINS[m].hierarchy, ORIGINS[m].names).trace()


def run(traced, repeats=1, safe_below=1.0, apart=0, insist=True):
    """Sample normals, each repeated so often, with divergences above some size of step."""
    rng, made = np.random.default_rng(0), []

    class Scripted(Sampler):
        def _draw(self, density, effort, earlier=None):
            shape = effort.chains, effort.draws
            values = rng.normal(size=shape).repeat(repeats, axis=1)[:, : effort.draws]
            values[0] += apart
            made.append(values)
            stats = {
                "diverging": np.full(shape, effort.max_step_size > safe_below),
                "reached_max_treedepth": np.zeros(shape),
                "lp": -(values**2) / 2,
                "energy": rng.normal(size=shape),
                "step_size": np.full(shape, effort.max_step_size),
            }
            return Chains(values[..., None], stats)

    sampler = Scripted(traced, rng, 1, Progress(False))
    return sampler.sample(Effort(400, 60, 4), insist), made


def test_good_draws_are_taken_at_once(traced):
    found, made = run(traced)
    assert found.rounds == len(made) == 1
    assert found.variables["x"] == pytest.approx(made[0], abs=0.01)


def test_chains_that_mix_slowly_run_on_and_are_thinned(traced):
    found, made = run(traced, repeats=8)
    assert found.checks.passed.all()
    assert (found.rounds, found.length) == (1, np.hstack(made).shape[1])
    assert found.length > 800
    assert found.variables["x"].shape == found.stats["energy"].shape == (4, 400)


def test_divergent_draws_are_replaced_with_smaller_steps(traced):
    found, made = run(traced, safe_below=0.2)
    assert found.checks.passed.all()
    assert found.rounds == 3
    assert found.variables["x"] == pytest.approx(made[-1], abs=0.01)


def test_effort_is_bounded(traced):
    found, made = run(traced, apart=10)
    assert not found.checks.passed.all()
    assert np.hstack(made).shape[1] <= 4 * 16 * 400


def test_a_chosen_effort_is_kept_to(traced):
    found, made = run(traced, repeats=8, insist=False)
    assert not found.checks.passed.all()
    assert len(made) == 1


def test_a_higher_peak_that_one_chain_found_is_where_the_next_round_begins():
    with pb.models.dpcr(pb.simulate(1, kind="counts", random_seed=0), priors={"well_sd": 0}) as m:
        x = pm.Flat("x")
        pm.Potential("peaks", pm.math.logaddexp(-(x**2) / 2, 30 - (x - 40) ** 2 / 2))
    traced = Marginal(m, ORIGINS[m].hierarchy, ORIGINS[m].names).trace()
    made = []

    class Lucky(Sampler):
        def _draw(self, density, effort, earlier=None):
            points, stats = super()._draw(density, effort, earlier)
            if not made:
                points[0] += 40
                stats["lp"][0] += 30
            made.append(points)
            return Chains(points, stats)

    sampler = Lucky(traced, np.random.default_rng(0), 1, Progress(False))
    found = sampler.sample(Effort(400, 60, 4), insist=True)
    assert found.checks.passed.all()
    assert found.variables["x"].mean() == pytest.approx(40, abs=0.2)
