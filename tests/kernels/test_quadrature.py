"""Samples integrated on a grid, against dense sums over the exact distributions."""

import weakref
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pcrbayes as pb
from pcrbayes.design.amounts import sample_amounts
from pcrbayes.design.indexing import Design
from pcrbayes.design.options import Options
from pcrbayes.kernels.arrays import NUMPY
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.quadrature.records import MOST_BLOCKS, SAMPLE
from pcrbayes.kernels.quadrature.tables import Integral, table
from pcrbayes.shared_math import amount_prior
from pcrbayes.shared_math.count_likelihood import log_binomial, log_outcomes
from pcrbayes.shared_math.ct_draws import well_ct
from pcrbayes.shared_math.ct_likelihood import Reaction
from pcrbayes.shared_math.integrand import IN_TIME, count_records, ct_records
from pcrbayes.shared_math.reactions import take, where_possible

pytestmark = pytest.mark.xdist_group("integral")

NO = np.nan
STEP = 0.02
GRID = np.arange(-22, 32, STEP)
ASSAY = {
    "rate": 0.69, "log_threshold": 0.69 * 38, "stray_share": 0.004, "failure_share": 0.003,
    "preparation_sd": 0.08, "scale": 1.0,
}  # fmt: skip
USUAL = {"dispersion": 0.26, "noise": 0.12}
NONSPECIFIC = {"nonspecific_share": 0.9, "nonspecific_log_yield": 2.2, "nonspecific_sd": 0.6}
ARTEFACTS = {"artefact_share": 0.05, "artefact_ratio": 1.5, "artefact_log_delay": 3.1}
DISTRIBUTIONS = {
    "usual": ({}, USUAL),
    "bumpy": ({}, {"dispersion": 0.03, "noise": 0.07, "preparation_sd": 0.02}),
    "wide": ({}, {"dispersion": 2.5, "noise": 0.45, "preparation_sd": 0.46}),
    "very wide": ({}, {"dispersion": 30.0, "noise": 0.1}),
    "dimers": ({}, USUAL | NONSPECIFIC),
    "artefacts": ({}, USUAL | ARTEFACTS),
    "both": ({}, USUAL | NONSPECIFIC | ARTEFACTS | {"nonspecific_share": 0.2}),
    "paper": ({"likelihood": "paper"}, {}),
    "fixed": ({"start": "fixed"}, {"dispersion": 0.26, "noise": 0.12}),
    "normal": (
        {"likelihood": "normal"},
        {"noise": 0.3, "detection_midpoint": -0.3, "detection_slope": 1.5},
    ),
}
# Each is a sample: its tubes' dilutions and Cts, and the cycles run.
SAMPLES = {
    "strong": ({1: [26.0, 26.2, 25.9]}, 45),
    "a dozen molecules": ({1: [34.1, 34.6, 34.3]}, 45),
    "weak": ({1: [36.5, 38.2, NO]}, 40),
    "one in eight": ({1: [38.3] + [NO] * 7}, 40),
    "late": ({1: [43.0, 39.5, NO]}, 45),
    "stray": ({1: [28.0, 28.1, 31.0]}, 45),
    "either": ({1: [27.0, 32.0]}, 45),
    "contaminated": ({1: [27.0, NO, NO]}, 45),
    "short run": ({1: [33.6, NO, 33.9]}, 34),
    "many wells": ({1: [*np.linspace(35.5, 39, 14), *[NO] * 6]}, 45),
    "dilutions": ({1: [30.0, 30.2], 10: [33.1, 33.6], 1000: [NO, NO]}, 45),
    "dilutions at odds": ({1: [30.0, 30.1, 29.9], 5: [30.5, 30.6, 30.4]}, 45),
}


def design_with(wells, **options):
    return Design.from_wells(pb.read(wells), Options(**options))


class Problem:
    """One sample, with the assay's parameters known."""

    def __init__(self, design, parameters):
        self.design, self.parameters, self.values = design, parameters, np.array([0.0, 1.0])
        self.distribution, [self.part] = design.distribution(), design.parts
        known = {name: parameters[name] for name in Reaction._fields if name in parameters}
        self.assay = Reaction(None, None, None)._replace(
            **{name: np.array([value]) for name, value in known.items()}
        )
        self.sample, tubes = sample_amounts(design).iloc[0], self.part.tubes
        self.scale = parameters.get("well_sd", parameters.get("preparation_sd"))
        self.log_volume = -np.log(tubes.dilution)
        if design.digital is not None:
            self.log_volume += np.log(tubes.partition_volume / 1000)
        records, observations, owner = (
            self.count_records() if design.cts is None else self.ct_records()
        )
        records["log_volume"] = self.log_volume
        records["background"] = self.place(parameters.get("false_positive_rate", 0.0))
        # As in a fit, the error of an unknown's only tube is not in the integral.
        records["error"] = self.place(self.scale * (len(tubes) > 1 or not self.sample.free))
        if self.sample.free or self.sample["empty"]:
            prior = self.sample[["start", "width", "depth"]].to_dict()
            rate = parameters["rate"] if design.qpcr else amount_prior.TYPICAL_RATE
            sample = table(SAMPLE, 1, rate=self.place(rate), **prior)
        else:
            label = np.log(self.sample.quantity) if self.sample.nominal else amount_prior.NOTHING
            sample = table(SAMPLE, 1, centre=self.place(0.0), shift=label)
        self.tables = Integral.nested(sample, records, observations, 0 * tubes.index, owner)

    def place(self, values):
        start, self.values = len(self.values), np.append(self.values, values)
        return start + np.arange(np.size(values))

    def ct_records(self):
        rows = self.part.observations.sort_values("ct")
        reaction = take(self.assay, rows.target_id.to_numpy())
        records = ct_records(self.distribution, reaction, rows.ct.to_numpy(), rows, self.place)
        return *records, rows.tube.to_numpy()

    def count_records(self):
        wells, late = self.part.tubes, self.assay.rate is not None
        y = self.assay.log_threshold - 35 * self.assay.rate if late else IN_TIME
        return count_records(
            *wells[["positives", "partitions"]].to_numpy().T, self.place(y).repeat(len(wells))
        )

    def integral(self, values):
        return self.tables.log_likelihood(values)

    def log_likelihoods(self, tube, log_molecules):
        if self.design.cts is None:
            well, late = self.part.tubes.iloc[tube], {}
            lam = np.exp(log_molecules) + self.parameters["false_positive_rate"]
            if self.assay.rate is not None:
                threshold = np.exp(self.assay.log_threshold)
                late = {"rate": self.assay.rate, "threshold": threshold, "cycles": 35.0}
            outcomes = log_outcomes(NUMPY, lam, **late)
            return log_binomial(np, well.positives, well.partitions, *outcomes)
        rows = self.part.observations[self.part.observations.tube == tube]
        rows = {name: column.to_numpy()[:, None] for name, column in rows.items()}
        reaction = where_possible(self.assay, rows["can_be_outlier"], rows["can_fail"])
        reaction = reaction._replace(log_molecules=log_molecules)
        each = self.distribution.log_probability(rows["kind"], rows["ct"], rows["cycles"], reaction)
        return (rows["count"] * np.nan_to_num(each, nan=-np.inf)).sum(axis=0)

    def dense(self, grid=GRID):
        """Return the log of the tubes' likelihood, averaged over their errors, along the grid."""
        edges = (np.arange(1 - len(grid), len(grid) + 1) - 0.5) * (grid[1] - grid[0])
        weights, total = np.diff(stats.t.cdf(edges, 4, scale=self.scale)), 0.0
        for tube, volume in enumerate(self.log_volume):
            logs = self.log_likelihoods(tube, np.minimum(grid + volume, 22))
            convolved = np.convolve(weights, np.exp(logs - logs.max()), "valid")
            total += logs.max() + np.log(convolved + 1e-300)
        return total

    def posterior(self, grid=GRID):
        start, width, depth = self.sample[["start", "width", "depth"]]
        stretch = ASSAY["rate"] / amount_prior.TYPICAL_RATE if self.design.qpcr else 1.0
        with np.errstate(divide="ignore", invalid="ignore"):
            prior = amount_prior.log_density(NUMPY, grid, start, width, stretch, depth)
        return self.dense(grid) + np.nan_to_num(prior, nan=-np.inf)


@cache
def wells_of(sample, **columns):
    tubes, cycles = SAMPLES[sample]
    rows = [("s", dilution, ct) for dilution, cts in tubes.items() for ct in cts]
    wells = pd.DataFrame(rows, columns=["sample", "dilution", "ct"])
    return Design.from_wells(pb.read(wells.assign(cycles=cycles, **columns)))


def qpcr(sample, distribution, **columns):
    options, parameters = DISTRIBUTIONS[distribution]
    design = replace(wells_of(sample, **columns), options=Options(**options))
    return Problem(design, ASSAY | parameters)


def counts(positives, background=0.0, **timing):
    wells = pd.DataFrame({"sample": "s", "positives": positives, "partitions": 15_000})
    parameters = {"well_sd": 0.025, "false_positive_rate": background} | timing
    wells = wells.assign(partition_volume=1.0, cycles=35)
    return Problem(design_with(wells, likelihood="paper" if timing else None), parameters)


def assert_draws_follow(problem, grid):
    rng = np.random.default_rng(0)
    values = np.tile(problem.values, (4000, 1))
    [draws], _, truncated = problem.tables.draw(values.__getitem__, 4000, rng)
    if len(problem.log_volume) == 1:
        draws -= problem.scale * rng.standard_t(4, 4000)
    assert not truncated.any()
    density = np.exp((logs := problem.posterior(grid)) - logs.max())
    cdf = (np.cumsum(density) - density / 2) / density.sum()
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 0.01


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize("sample", SAMPLES)
def test_an_unknown(sample, distribution):
    problem = qpcr(sample, distribution)
    expected = logsumexp(problem.posterior()) + np.log(STEP)
    assert problem.integral(problem.values)[0] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize(("sample", "label"), [("strong", 3500), ("strong", 900), ("weak", 2)])
def test_a_standard(sample, label, distribution):
    problem = qpcr(sample, distribution, role="standard", quantity=label)
    expected = np.interp(np.log(label), GRID, problem.dense())
    assert problem.integral(problem.values)[0] == pytest.approx(expected, abs=0.05)


COUNTS = {
    "none": ([0, 0], 0.0),
    "few": ([1, 4, 2], 0.0),
    "many": ([5000, 5300, 4800], 0.0),
    "one well": ([900], 0.0),
    "saturated": ([15_000, 15_000], 0.0),
    "like the blanks": ([50, 58], 0.0035),
}
FINE = np.arange(-20, 22, 0.005)


@pytest.mark.parametrize("name", [*COUNTS, "late"])
def test_counts(name):
    late = {"rate": 0.95 * np.log(2), "log_threshold": 35 * np.log(2)}
    problem = counts([1100, 1050], **late) if name == "late" else counts(*COUNTS[name])
    expected = logsumexp(problem.posterior(FINE)) + np.log(0.005)
    assert problem.integral(problem.values)[0] == pytest.approx(expected, abs=0.02)
    assert_draws_follow(problem, FINE)


@pytest.mark.parametrize("crowding", [0.4, 1.0, 1.6])
@pytest.mark.parametrize("cycles", [40, 27], ids=["in time", "some late"])
def test_crowded_partitions(crowding, cycles):
    wells = pb.simulate(
        [900], kind="partitions", replicates=1, partitions=40, cycles=cycles, random_seed=0
    )
    parameters = {"rate": 0.67, "log_threshold": 17.4, "dispersion": 0.26, "noise": 0.1}
    parameters |= {"stray_share": 0.01, "well_sd": 0.025, "false_positive_rate": 0.0}
    problem = Problem(design_with(wells), parameters | {"crowding": crowding})
    grid = np.arange(3, 10, 0.005)
    expected = logsumexp(problem.posterior(grid)) + np.log(0.005)
    assert problem.integral(problem.values)[0] == pytest.approx(expected, abs=0.03)
    assert_gradient_matches(problem)

    # The distribution itself integrates to one, and its empty partitions are Poisson's.
    reaction = take(problem.assay, 0)._replace(log_molecules=0)
    cts, ends = np.linspace(0, cycles, 4000), np.array([LEFT_CENSORED, RIGHT_CENSORED])
    density = np.exp(problem.distribution.log_probability(OBSERVED, cts, cycles, reaction))
    crossed, pending = np.exp(problem.distribution.log_probability(ends, cycles, cycles, reaction))
    drawn = well_ct(problem.distribution, np.random.default_rng(0), 50_000, cycles, reaction)
    assert [np.trapezoid(density, cts), 1 - pending] == pytest.approx([crossed] * 2, abs=1e-4)
    assert [np.mean(drawn < cycles), np.isinf(drawn).mean()] == pytest.approx(
        [crossed, np.exp(-1)], abs=0.007
    )


def panel(partitions, rate, noise):
    """Its Cts are those of a usual assay, whatever the parameters at which they are read."""
    wells = pb.simulate(
        [600], kind="partitions", replicates=1, partitions=partitions, random_seed=0
    )
    parameters = {"rate": rate, "log_threshold": 26 * rate, "dispersion": 0.26, "noise": noise}
    parameters |= {"stray_share": 0.001, "well_sd": 0.025, "false_positive_rate": 0.0}
    return Problem(design_with(wells), parameters)


@pytest.mark.parametrize("noise", [2.0, 8.0])
def test_much_noise_makes_no_false_mode(noise):
    problem, grid = panel(60, noise, noise), np.arange(3, 10, 0.01)
    expected = logsumexp(problem.posterior(grid)) + np.log(0.01)
    assert problem.integral(problem.values)[0] == pytest.approx(expected, abs=0.05)


def test_the_gradients_errors_do_not_add_up_over_thousands_of_cts():
    problem = panel(5000, 0.67, 0.19)
    values, gradient = problem.values, problem.integral(problem.values)[1]
    for value in (0.19, 0.26):
        step = 1e-4 * values * (values == value)
        difference = (problem.integral(values + step)[0] - problem.integral(values - step)[0]) / 2
        assert 1e4 * gradient @ step == pytest.approx(1e4 * difference, abs=0.1)


@pytest.mark.parametrize("sample", SAMPLES)
def test_draws(sample):
    assert_draws_follow(qpcr(sample, "usual"), GRID)


@pytest.mark.parametrize(
    ("sample", "distribution"), [("a dozen molecules", "dimers"), ("late", "artefacts")]
)
def test_draws_where_the_target_may_be_absent(sample, distribution):
    assert_draws_follow(qpcr(sample, distribution), GRID)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize("label", [{}, {"role": "standard", "quantity": 40}], ids=["free", "known"])
@pytest.mark.parametrize("sample", ["a dozen molecules", "weak", "late", "short run", "dilutions"])
def test_the_gradient(sample, label, distribution):
    assert_gradient_matches(qpcr(sample, distribution, **label))


def assert_gradient_matches(problem):
    values, gradient = problem.values, problem.integral(problem.values)[1]
    for i in np.flatnonzero(values)[1:]:
        step = np.zeros_like(values)
        step[i] = size = 0.01 * min(abs(values[i]), 1)
        difference = (problem.integral(values + step)[0] - problem.integral(values - step)[0]) / 2
        assert gradient[i] * size == pytest.approx(difference, rel=0.03, abs=1e-3), i


def test_a_well_far_earlier_than_its_amount_allows_adds_nothing_to_the_gradient():
    """Beside an empty well, the grid reaches amounts 10¹⁰ times below what the Cts imply."""
    wells = pd.DataFrame({"sample": "s", "ct": [4.5, 5.7, NO], "cycles": 35})
    problem = Problem(design_with(wells), ASSAY | {"dispersion": 0.05, "noise": 0.15})
    own = problem.values == 0.05
    for dispersion in np.geomspace(0.01, 0.1, 200):
        gradient = problem.integral(np.where(own, dispersion, problem.values))[1]
        assert np.abs(gradient[own]) * dispersion < 1


@pytest.mark.parametrize("well_sd", [0.002, 0.025, 0.4])
def test_a_blank_holds_false_positives_alone_whatever_its_error(well_sd):
    wells = pd.DataFrame({"role": "blank", "positives": [18, 26], "partitions": 20_000})
    parameters = {"well_sd": well_sd, "false_positive_rate": 1e-3}
    problem = Problem(design_with(wells.assign(partition_volume=1.0), likelihood=None), parameters)
    expected = 44 * np.log(-np.expm1(-1e-3)) - (40_000 - 44) * 1e-3
    assert problem.integral(problem.values)[0] == pytest.approx(expected, abs=0.02)


def test_the_tables_outlive_the_call_even_if_another_thread_replaces_them(monkeypatch):
    problem, copies = qpcr("strong", "usual"), []
    packed = problem.tables.packed

    def fresh_copy(_):
        copies.append(weakref.ref(copy := packed.copy()))
        return copy

    function = SimpleNamespace(ctypes=lambda *_: copies[-1]() is not None)
    monkeypatch.setattr(Integral, "packed", property(fresh_copy))
    monkeypatch.setattr("pcrbayes.kernels.quadrature.entry.compiled", lambda: function)
    assert problem.integral(problem.values)[0] is True


def test_a_grid_that_is_cut_short_is_counted():
    """With no noise, each of these Cts has a narrow mode of its own."""
    wells = pd.DataFrame({"sample": "s", "ct": np.linspace(10, 20, 2 * MOST_BLOCKS), "cycles": 45})
    problem = Problem(design_with(wells, likelihood="paper"), ASSAY)
    values = problem.values[None]
    assert problem.tables.draw(values.__getitem__, 1, np.random.default_rng(0))[2] == [1]
