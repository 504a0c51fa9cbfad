"""What is done about draws that fail a check."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pcrbayes as pb
from pcrbayes.inference.diagnostics import combined
from pcrbayes.inference.nuts import Chains, Settings
from pcrbayes.inference.progress import Progress
from pcrbayes.inference.sampler import Sampler
from pcrbayes.models.origin import origin_of
from pcrbayes.report.methods import paragraph
from tests.conftest import quiet_fit
from tests.inference.parts import parts_of


def part_with(log_density):
    """Its one coordinate belongs to no target, and so takes no Metropolis steps."""
    with pm.Model() as model:
        pm.Potential("density", log_density(pm.Flat("x")))
    return parts_of(model)[1][0]


@pytest.fixture(scope="module")
def part():
    return part_with(lambda x: -(x**2) / 2)


def run(part, repeats=1, safe_below=1.0, apart=0, chosen=(), unsafe=4):
    """Sample normals, each repeated so often. `unsafe` chains diverge above some size of step."""
    rng, made = np.random.default_rng(0), []

    class Scripted(Sampler):
        def _draw(self, density, settings, earlier=None):
            shape = settings.chains, settings.draws
            values = rng.normal(size=shape).repeat(repeats, axis=1)[:, : settings.draws]
            values[0] += apart
            made.append(values)
            stats = {
                "diverging": (np.indices(shape)[0] < unsafe)
                & (settings.max_step_size > safe_below),
                "reached_max_treedepth": np.zeros(shape),
                "lp": -(values**2) / 2,
                "energy": rng.normal(size=shape),
                "step_size": np.full(shape, settings.max_step_size),
                "n_steps": np.full(shape, 7),
            }
            return Chains(values[..., None], stats)

    sampler = Scripted(part, rng, 1, Progress(False), "{}[{}]".format, 1, "Do without {}.".format)
    return sampler.sample(Settings(400, 60, 4), dict(chosen)), made


def test_good_draws_are_taken_at_once(part):
    result, made = run(part)
    assert len(result.restarts) + 1 == len(made) == 1
    assert result.points[..., 0] == pytest.approx(made[0], abs=0.01)


def test_chains_that_mix_slowly_run_on_and_are_thinned(part):
    result, made = run(part, repeats=8)
    assert result.checks.passed.all()
    assert (result.restarts, result.length) == ((), np.hstack(made).shape[1])
    assert result.length > 800
    assert result.points[..., 0].shape == result.stats["energy"].shape == (4, 400)


def test_divergent_draws_are_replaced_with_smaller_steps(part):
    result, made = run(part, safe_below=0.2)
    assert result.checks.passed.all()
    assert len(result.restarts) + 1 == 3
    assert result.points[..., 0] == pytest.approx(made[-1], abs=0.01)


def test_smaller_steps_do_not_shorten_the_longest_path(part):
    first, last = Settings(400, 60, 4), run(part, safe_below=0.2)[0].settings
    assert last.max_step_size < first.max_step_size
    assert last.max_step_size * 2**last.max_depth == first.max_step_size * 2**first.max_depth


def test_only_the_chain_that_diverged_is_restarted(part):
    result, made = run(part, safe_below=0.3, unsafe=1)
    assert result.checks.passed.all()
    assert result.restarts == ((["divergences"], 400),)
    assert result.points[..., 0] == pytest.approx(np.vstack([made[0][1:], made[1]]), abs=0.01)
    assert result.stats["step_size"][:, 0] == pytest.approx([0.45, 0.45, 0.45, 0.225])


@pytest.mark.parametrize(("targets", "apart", "restarted"), [(1, 1, 4), (96, 1, 1), (96, 10, 4)])
def test_chains_may_disagree_more_about_the_worst_of_many_targets(part, targets, apart, restarted):
    """A chain that lies one SD apart gives an R-hat of about 1.1."""
    part = replace(part, targets=np.arange(targets))
    _, made = run(part, safe_below=0.3, unsafe=1, apart=apart)
    assert len(made[1]) == restarted


def test_the_work_is_bounded(part):
    result, made = run(part, apart=10)
    assert not result.checks.passed.all()
    assert np.hstack(made).shape[1] <= 2 * 16 * 400
    assert len(result.restarts) == 1


def test_a_failed_check_has_the_advice_for_the_variable_that_mixed_worst(part):
    result, _ = run(part, apart=10, chosen={"draws": 400})
    assert "Do without x." in " ".join(combined([result.checks], []).advice)


def test_the_advice_suits_the_design():
    wells = pb.simulate(4, plates=2, random_seed=1)
    advice = origin_of(pb.models.qpcr(wells)).advice
    assert "shared sample" in advice("plate_rate_sd")
    assert "outliers" in advice("stray_share_log_odds")
    assert advice("a variable of the user's") == ""
    assert "phases" in origin_of(pb.models.qpcr(wells, phases=2)).advice("ct_sd")


def test_chosen_settings_are_kept_to(part):
    result, made = run(part, repeats=8, chosen={"tune": 60})
    assert not result.checks.passed.all()
    assert len(made) == 1


@pytest.mark.parametrize(("chosen", "restarts"), [({"draws": 500}, 1), ({"target_accept": 0.8}, 0)])
def test_a_chosen_number_of_draws_still_allows_a_restart(part, chosen, restarts):
    result, _ = run(part, safe_below=0.3, chosen=chosen)
    assert len(result.restarts) == restarts
    assert result.points.shape[1] == chosen.get("draws", 400)


def test_a_higher_mode_that_one_chain_found_is_where_the_restart_begins():
    part = part_with(lambda x: pm.math.logaddexp(-(x**2) / 2, 30 - (x - 40) ** 2 / 2))
    made = []

    class Lucky(Sampler):
        def _draw(self, density, settings, earlier=None):
            points, stats = super()._draw(density, settings, earlier)
            if not made:
                points[0] += 40
                stats["lp"][0] += 30
            made.append(points)
            return Chains(points, stats)

    sampler = Lucky(part, np.random.default_rng(0), 1, Progress(False), "{}[{}]".format)
    result = sampler.sample(Settings(400, 60, 4), {})
    assert result.checks.passed.all()
    assert result.points[..., 0].mean() == pytest.approx(40, abs=0.2)


def test_thinning_keeps_every_divergence(part):
    chains = np.random.default_rng(0).normal(size=(4, 1200, 1))
    stats = dict.fromkeys(["lp", "energy"], chains[..., 0]) | {"n_steps": np.full((4, 1200), 7)}
    stats |= {"diverging": np.zeros((4, 1200), bool), "reached_max_treedepth": np.zeros((4, 1200))}
    stats["diverging"][2, 301] = True
    sampler = Sampler(part, np.random.default_rng(0), 1, Progress(False), "{}[{}]".format)
    thinned = sampler._checked(chains, stats, {}, Settings(400, 60, 4), False).stats["diverging"]
    assert np.argwhere(thinned).tolist() == [[2, 100]]


def test_a_restart_is_in_the_diagnostics_and_the_methods(monkeypatch):
    draw, runs = Sampler._draw, []

    def first_diverges(*arguments):
        runs.append(draw(*arguments))
        runs[0].stats["diverging"][0, :3] = True
        return runs[-1]

    monkeypatch.setattr(Sampler, "_draw", first_diverges)
    fit = quiet_fit(pb.simulate(2, kind="counts", blanks=0, random_seed=0))
    value = fit.diagnostics().set_index("check").value
    assert fit.converged
    assert value[["divergences", "restarts", "discarded_divergences"]].tolist() == [0, 1, 3]
    assert "restarted 1 time" in paragraph(fit.analysis)
    assert "3 divergences in the discarded draws" in paragraph(fit.analysis)
