"""The numbers that the paper reports, for a threshold of 2³⁵ and 35 cycles."""

from fractions import Fraction

import numpy as np
import pytest

from pcrbayes import theory

X, CYCLES = 2**35, 35
RATES = theory.to_rate(percent=[100, 95, 90, 85, 80])
PERFECT, RATE = RATES[:2]


def test_one_molecule_is_seldom_detected_unless_more_cycles_are_run():
    distribution = theory.ct(1, RATE, X)
    assert distribution.cdf(CYCLES) == pytest.approx(0.034611, abs=5e-7)
    assert distribution.cdf(40) == pytest.approx(0.88, abs=5e-3)
    assert distribution.cdf(45) == pytest.approx(0.995, abs=5e-4)


@pytest.mark.parametrize("nonempty", [False, True])
def test_limits_of_detection(nonempty):
    assert theory.lod(RATES, X, CYCLES, nonempty=nonempty).tolist() == [6, 10, 22, 55, 157]
    assert theory.lod(RATES, X, CYCLES, "fixed").tolist() == [4, 8, 18, 49, 148]
    assert theory.lod(RATES, X, np.inf).tolist() == [3] * 5


def test_limits_of_quantification():
    assert theory.loq([1.1, 1.25, 1.5, 2], X, "fixed").tolist() == [820, 146, 43, 13]
    assert theory.loq([1.5, 2], X).tolist() == [91, 31]


def test_820_rests_on_rounding_in_the_fold():
    distribution = theory.estimated_n(820, X)
    assert (
        distribution.cdf(902) - distribution.cdf(744)
        < 0.95
        < distribution.cdf(903) - distribution.cdf(744)
    )
    assert theory.loq(Fraction(11, 10), X, "fixed") == 826


def test_positive_fractions():
    lam = np.array([1, 10])
    printed = theory.dpcr_fraction(lam, RATE, X, CYCLES, nonempty=True).estimate
    assert printed / -np.expm1(-lam) == pytest.approx([0.18341, 0.95840], abs=5e-6)
    actual = theory.dpcr_fraction(1, RATE, X, CYCLES).estimate
    assert actual / -np.expm1(-1) == pytest.approx(0.116, abs=5e-4)


def test_bias_of_the_standard_estimator():
    printed = theory.dpcr_bias([1, 10, 100, 100], [*[RATE] * 3, PERFECT], X, CYCLES, nonempty=True)
    assert printed.estimate == pytest.approx([0.12323, 0.31786, 0.69202, 0.83308], abs=5e-6)
    assert theory.dpcr_bias(1, RATE, X, CYCLES).estimate == pytest.approx(0.076, abs=5e-4)


def test_the_triangle():
    rows = [[1], [1, 2], [1, 6, 6], [1, 12, 36, 24], [1, 20, 120, 240, 120]]
    table = theory.narayana_coefficient(np.c_[1:6], np.r_[1:6])
    assert table.tolist() == [row + [0] * (5 - len(row)) for row in rows]


def test_the_papers_percentage_is_not_a_laboratorys_efficiency():
    assert theory.to_efficiency(RATE) == pytest.approx(0.932, abs=5e-4)
    assert theory.to_percent(RATES) == pytest.approx([100, 95, 90, 85, 80])
    assert theory.to_rate(efficiency=theory.to_efficiency(RATES)) == pytest.approx(RATES)
