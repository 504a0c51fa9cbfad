"""The compiled log density, against PyMC's own reading of the same model."""

import re

import numba
import numpy as np
import pymc as pm
import pytest
from pcrbayes.inference.fingerprint import fingerprint
from pcrbayes.inference.linking import SelfContained

import pcrbayes as pb
from pcrbayes.inference.sampling import Sampler
from pcrbayes.results.pointwise import ct_log_likelihood


def test_value_and_gradient(demo_fit):
    model = pb.models.qpcr(pb.simulate([0, 2, 300], stray_share=0.1, random_seed=8))
    sampler, rng = Sampler(model, False), np.random.default_rng(0)
    point = sampler.start + rng.uniform(-1, 1, len(sampler.start))
    logp, gradient = sampler.native.logp_and_gradient(point)

    shapes = [sampler.native.shapes[rv.name] for rv in model.free_RVs]
    pieces = np.split(point, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
    named = zip(model.value_vars, pieces, shapes, strict=True)
    values = {value.name: piece.reshape(shape) for value, piece, shape in named}
    assert logp == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(values), rel=1e-10)

    def at(step):
        return sampler.native.logp_and_gradient(point + step)[0]

    differences = [(at(step) - at(-step)) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    assert gradient == pytest.approx(differences, rel=1e-4, abs=1e-4)


def test_the_stored_log_likelihood_is_that_of_the_public_distribution(demo_fit):
    posterior, cases = demo_fit.analysis.posterior.thin(3), demo_fit.analysis.design.qpcr.cases
    cases = cases.assign(can_stray=0.0, can_fail=0.0)
    r = posterior.reaction(cases)
    law = pb.NoisyPoissonCt.dist(
        np.exp(r.log_molecules), r.rate, np.exp(r.log_threshold), r.dispersion, r.noise
    )
    expected = pm.logp(pm.Censored.dist(law, None, 45.0), cases.ct.to_numpy()[:, None])
    assert ct_log_likelihood(posterior, cases) == pytest.approx(expected.eval(mode="FAST_COMPILE"))


def test_a_fingerprint_follows_the_structure_and_not_the_data():
    def key(samples=3, **options):
        return fingerprint(pb.models.qpcr(pb.simulate(samples, random_seed=samples), **options))

    assert key() == key(9)
    assert key(priors={"dispersion": 1}) == key(priors={"dispersion": 2})
    different = [{}, {"start": "fixed"}, {"likelihood": "paper"}, {"phases": 2}, {"phases": 3}]
    different += [{"priors": {"dispersion": pm.HalfNormal.dist(sd)}} for sd in (1, 2)]
    assert len({key(**options) for options in different}) == len(different)


def test_compiled_code_shares_no_symbol_with_other_code():
    """Were a callee shared, its rounding would depend on which copy the process met first."""

    @numba.njit
    def callee(x):
        return np.cumsum(np.exp(np.arange(x))).sum()

    @numba.cfunc("float64(int64)", pipeline_class=SelfContained)
    def entry_point(x):
        return callee(x)

    exported = re.findall(r"^define (?!private).*?@(\S+?)\(", entry_point.inspect_llvm(), re.M)
    assert entry_point.ctypes(3) == pytest.approx(3 + 2 * np.e + np.e**2)
    assert exported
    assert all("entry_point" in name for name in exported)
