import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from pcrbayes import theory
from pcrbayes.theory.clock import Clock

ASSAY = {"rate": 0.6, "threshold": 1e9}
RUN = ASSAY | {"cycles": 40}
VALID = {
    theory.ct: ASSAY | {"n": 2},
    theory.poisson_ct: ASSAY | {"lam": 2},
    theory.molecules: {"n": 2, "cycle": 3, "rate": 0.6},
    theory.fluorescence: {"lam": 2, "cycle": 3, "rate": 0.6, "gain": 1},
    theory.narayana_coefficient: {"count": 3, "k": 2},
    theory.posterior_n: ASSAY | {"ct": 30},
    theory.posterior_lam: ASSAY | {"ct": 30},
    theory.estimated_n: {"n": 2, "threshold": 1e9},
    theory.estimated_lam: {"lam": 2, "threshold": 1e9},
    theory.lod: RUN | {"alpha": 0.1, "start": "fixed"},
    theory.loq: {"fold": 2, "threshold": 1e9, "alpha": 0.1, "start": "fixed"},
    theory.dpcr_fraction: RUN | {"lam": 1, "partitions": 9, "prob": 0.9},
    theory.dpcr_bias: RUN | {"lam": 1, "partitions": 9, "prob": 0.9},
    theory.dpcr_estimate: RUN | {"positives": 1, "partitions": 9, "prob": 0.9},
    theory.dpcr_moments: RUN | {"positives": [1, 2], "group_size": 9, "prob": 0.9},
    theory.to_rate: {"percent": 95},
    theory.to_efficiency: {"rate": 0.6},
    theory.to_percent: {"rate": 0.6},
}


def call(function, **changes):
    extra = {"background": 0} if function is theory.fluorescence else {}
    return function(**VALID[function] | extra | changes)


@pytest.mark.parametrize("function", VALID)
@pytest.mark.parametrize("bad", [-1, np.nan, "many"])
def test_every_argument_is_checked_by_name(function, bad):
    for name in VALID[function]:
        with pytest.raises(ValueError, match=f"^{name} must"):
            call(function, **{name: bad})


@pytest.mark.parametrize(
    ("function", "changes", "message"),
    [
        (theory.ct, {"n": 0.5}, "n must be from 1"),
        (theory.ct, {"n": 2e9}, "n must be at most threshold"),
        (theory.ct, {"n": [1, 2], "rate": [0.5, 0.6, 0.7]}, r"n \(2,\), rate \(3,\)"),
        (theory.ct, {"phase_lengths": [4]}, "one length fewer than rates"),
        (theory.ct, {"rate": [0.5, 0.6], "phase_lengths": [-4]}, "phase_lengths must"),
        (theory.ct, {"n": 1e8, "rate": [1, 1], "phase_lengths": [9], "last_phase": True}, "last_"),
        (theory.poisson_ct, {"lam": 0, "nonempty": True}, "lam must be positive"),
        (theory.estimated_lam, {"lam": 0}, "lam must be positive"),
        (theory.dpcr_bias, {"lam": 0}, "lam must be positive"),
        (theory.molecules, {"lam": 2}, "either n"),
        (theory.molecules, {"rate": 95}, "rate × cycle must"),
        (theory.fluorescence, {"background": np.inf}, "background must"),
        (theory.posterior_n, {"threshold": 50.5}, "threshold must be a whole number"),
        (theory.posterior_lam, {"ct": np.inf}, "ct must"),
        (theory.loq, {"fold": 1}, "fold must be above 1"),
        (theory.lod, {"alpha": 1}, "alpha must"),
        (theory.dpcr_estimate, {"positives": 10}, "positives must be at most partitions"),
        (theory.dpcr_moments, {"positives": [3]}, "two or more groups"),
        (theory.to_rate, {"percent": None, "efficiency": 95}, "efficiency must be a fraction"),
        (theory.to_rate, {"efficiency": 0.95}, "either efficiency or percent"),
    ],
)
def test_arguments_that_do_not_go_together(function, changes, message):
    with pytest.raises(ValueError, match=message):
        call(function, **changes)


@pytest.mark.parametrize(
    ("method", "argument", "name"),
    [
        ("ppf", 1.5, "q"),
        ("interval", 95, "confidence"),
        ("moment", 5, "order"),
        ("stats", "mx", "moments"),
        ("rvs", 1, "size"),
        ("pgf", 2, "s"),
    ],
)
def test_methods_check_their_arguments(method, argument, name):
    with pytest.raises(ValueError, match=f"^{name} "):
        getattr(call(theory.molecules, n=[1, 2]), method)(argument)


@pytest.mark.parametrize("priors", [[], [stats.norm(4)], [stats.poisson(4)], stats.gamma(4)])
def test_priors_must_be_for_positive_lengths(priors):
    with pytest.raises(ValueError, match=r"^priors must"):
        theory.marginal_ct_pdf(30, n=1, rate=[0.5, 0.6], threshold=1e9, priors=priors)


def test_the_clock_integrates_the_rate_and_inverts():
    clock = Clock(np.array([[0.2, 0.7, 0.5], [0.6, 0.1, 0.3]]), np.array([2, 3]))
    t = np.arange(-2, 9, 0.25)[:, None]
    z = clock(t)
    np.testing.assert_allclose(np.diff(z, axis=0), 0.25 * clock.rate_at(t[:-1]))
    np.testing.assert_allclose(clock.time_at(z), t.repeat(2, axis=1))
    assert not clock(0).any()
    assert np.isposinf(clock.time_at(clock(np.inf))).all()


def test_the_limits_import_neither_pymc_nor_scipy_stats():
    code = (
        "import sys; from pcrbayes import theory; theory.lod(0.6, 1e9, 40);"
        "print({'pymc', 'pytensor', 'scipy.stats'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
