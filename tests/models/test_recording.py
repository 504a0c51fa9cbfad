"""Priors as text: written by value, and read without running anything."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.compile.mode import Mode

import pcrbayes as pb
from pcrbayes.cli import main
from pcrbayes.cli.options import _prior
from pcrbayes.models.origin import origin_of
from pcrbayes.models.priors import Priors


def describe(prior):
    return Priors({"dispersion": prior}).describe()["dispersion"]


@pytest.mark.parametrize(
    ("prior", "text"),
    [
        (0.1 + 0.2, "0.30000000000000004"),
        (pm.Exponential.dist(500), "Exponential(lam=500)"),
        (pm.HalfNormal.dist(0.1), "HalfNormal(sigma=0.1)"),
        (
            pm.LogNormal.dist([0.1, 0.123456789012], 2),
            "LogNormal(mu=[0.1, 0.123456789012], sigma=2)",
        ),
        (
            pm.Truncated.dist(pm.Weibull.dist(2, 3), lower=0.1),
            "Truncated(Weibull(alpha=2, beta=3), lower=0.1, upper=inf)",
        ),
        (
            pm.Censored.dist(pm.Normal.dist(1, 2), lower=0, upper=7),
            "Censored(Normal(mu=1, sigma=2), lower=0, upper=7)",
        ),
        (
            pm.Mixture.dist([0.2, 0.8], [pm.Exponential.dist(3), pm.Gamma.dist(2, 5)]),
            "Mixture(w=[0.2, 0.8], comp_dists=[Exponential(lam=3), Gamma(alpha=2, beta=5)])",
        ),
    ],
    ids=lambda each: each[:12] if isinstance(each, str) else "",
)
def test_a_prior_is_written_as_it_was_given(prior, text):
    assert describe(prior) == text


@pytest.mark.parametrize(
    "make",
    [
        lambda x: pm.Exponential.dist(x),
        lambda x: pm.Normal.dist(np.r_[np.ones(900), x, np.ones(900)]),
        lambda x: pm.Normal.dist(pytensor.shared(x)),
        lambda x: pm.Normal.dist(pm.math.exp(pm.Normal.dist(x))),
        lambda x: pm.Gamma.dist(mu=x, sigma=1),
        lambda x: pm.Truncated.dist(pm.Gamma.dist(2, x), upper=9),
        lambda x: pm.Censored.dist(pm.Truncated.dist(pm.Gamma.dist(x, 1), upper=9), 1, None),
        lambda x: pm.NormalMixture.dist([0.5, 0.5], mu=[0, x], sigma=1),
        lambda x: pm.LogitNormal.dist(x, 1),
        lambda x: pm.Interpolated.dist(np.array([0, 1, x]), np.array([0.0, 1, 0])),
        lambda x: pm.CustomDist.dist(logp=lambda value: -x * value**2),
        lambda x: pm.CustomDist.dist(dist=lambda size: pm.Normal.dist(x, size=size).exp()),
    ],
)
def test_the_text_changes_with_any_digit_and_with_nothing_else(make):
    assert describe(make(2.1)) == describe(make(2.1)) != describe(make(2.1 + 1e-12))


@pytest.mark.parametrize(
    "text",
    [
        "Exponential(scale=0.3)",
        "Gamma(mu=0.3, sigma=0.2)",
        "Gamma([2, 3], 0.7)",
        "InverseGamma(3, 0.7)",
        "Beta(mu=0.3, sigma=0.1)",
        "Normal(0.9, tau=30)",
        "StudentT(4, mu=0.2, sigma=0.3)",
        "HalfStudentT(4, 0.3)",
        "HalfCauchy(0.3)",
        "TruncatedNormal(0.9, 0.3, lower=0.1, upper=1)",
        "Triangular(0.1, 0.9, 0.3)",
        "Uniform(0.1, 0.9)",
        "Wald(0.3, 0.7)",
        "SkewNormal(2, 0.1, 0.7)",
    ],
)
def test_the_text_means_the_same_density_to_pymc(text):
    _, given = _prior(f"dispersion={text}")
    _, again = _prior(f"dispersion={describe(given)}")
    first, second = (pm.logp(law, 0.4).eval(mode=Mode("py", None)) for law in (given, again))
    assert second == pytest.approx(first, rel=1e-6)


def test_the_options_that_are_saved_hold_the_value():
    priors = {"dispersion": pm.Exponential.dist(500)}
    origin = origin_of(pb.models.qpcr(pb.simulate(2, random_seed=1), priors=priors))
    assert origin.design.options.priors == {"dispersion": "Exponential(lam=500)"}


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (["rate=Normal(open('ran', 'w'))"], "--priors takes"),
        (["rate=Normal(**{'mu': 1})"], "--priors takes"),
        (["rate=Normal('mu')"], "--priors takes"),
        (["rate=sample()"], "--priors takes"),
        (["rate=9**9**9"], "--priors takes"),
        (["rate=" + "-" * 100_000 + "1"], "--priors takes"),
        (["rate=0.9", "rate=0.8"], "'rate' twice"),
    ],
)
def test_other_text_is_refused(priors, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pb, "fit", None)
    (tmp_path / "wells.csv").write_text("sample,ct\na,30.1\n")
    assert main(["fit", "wells.csv", *(f"--priors={text}" for text in priors)]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()
