"""Melting temperatures and other products, on plates from a process of their own."""

import pickle

import numpy as np
import pytest

from pcrbayes.signals.melts import Melt, call_products
from pcrbayes.signals.record import Signals
from pcrbayes.signals.traces import Readings
from tests.signals.melt_plates import simulate_plate

COPIES = np.repeat([1e5, 1e4, 300, 30, 10, 3, 1, 0], 12)
DEGREES = np.arange(65, 95.1, 0.5)


def call(melts, cts, standard=(), control=(), plates=None):
    wells = np.arange(len(melts))
    return call_products(
        [
            melt if isinstance(melt, Melt) else Melt.from_peaks(np.atleast_1d(melt))
            for melt in melts
        ],
        np.array(cts, float),
        standard=np.isin(wells, standard),
        control=np.isin(wells, control),
        plates=wells * 0 if plates is None else np.array(plates),
    )


def curve(*domains):
    fluorescence = sum(size / (1 + np.exp(1.6 * (DEGREES - tm))) for tm, size in domains)
    return Melt.from_curve(DEGREES, fluorescence + 2 - DEGREES / 60)


@pytest.mark.parametrize(
    "process",
    [{}, {"step": 0.2}, {"step": 1}, {"tms": (82, 77.5)}, {"tms": (88, 75)}, {"dimers": 30}],
    ids=str,
)
def test_dimers_beside_a_weak_product_are_found(process):
    plate = simulate_plate(100, COPIES, **process)
    melts = [Melt.from_curve(plate.temperatures, readings) for readings in plate.readings]
    products, shares = call(melts, plate.cts), np.where(plate.cts > 0, plate.dimer_shares, np.nan)
    mixed = (shares > 0.4) & (shares < 0.9)
    assert mixed.sum() >= 8
    assert products.other[mixed].all()
    assert products.other[shares >= 0.9].mean() > 0.9
    assert not products.other[~(shares > 0.15)].any()
    assert np.abs(products.tm[:24] - process.get("tms", [84])[0]).max() < 0.6


def test_noise_has_no_peak():
    rng = np.random.default_rng(0)
    melts = [Melt.from_curve(DEGREES, 100 - DEGREES + rng.normal(0, 0.3, 61)) for _ in range(200)]
    assert np.isfinite([melt.tm for melt in melts]).sum() <= 2
    assert np.isnan(Melt.from_curve(DEGREES, 3 - DEGREES / 7).tm)
    assert np.isnan(Melt.from_curve(DEGREES[:5], DEGREES[:5]).tm)


def test_a_second_domain_is_no_other_product():
    melts = [curve((79, 1 + shift), (85, 1)) for shift in (0.1, 0.1, -0.1, 0.05, -0.05)]
    products = call([*melts, curve((72, 1), (79, 0.5), (85, 0.5))], range(20, 26))
    assert products.other.tolist() == [0, 0, 0, 0, 0, 1]


def test_standards_overrule_the_strong_wells():
    tms, cts = [84, 84.2, 78, 78.1, 77.9, 84.1], [25, 28, 18, 18, 19, 30]
    assert call(tms, cts, standard=[0, 1]).other.tolist() == [0, 0, 1, 1, 1, 0]
    assert call(tms, cts).other.tolist() == [1, 1, 0, 0, 0, 1]


def test_weak_standards_and_controls_do_not_show_the_product():
    tms, cts = [84, 84, 76, 76, 76, 76], [20, 23, 33, 34, 34, 35]
    assert call(tms, cts, standard=range(6)).other.tolist() == [0, 0, 1, 1, 1, 1]
    assert call([76, 76, 84], [30, 30, 33], control=[0, 1]).other.tolist() == [1, 1, 0]


def test_a_plate_of_weak_wells_is_compared_with_the_others():
    tms, cts = [84, 84, 84.1, 77, 77, 77, 85.9, 86, 86], [20, 21, 22, 33, 33, 34, 22, 23, 24]
    products = call(tms, cts, plates=np.repeat(range(3), 3))
    assert products.other.tolist() == [0, 0, 0, 1, 1, 1, 0, 0, 0]


def test_variants_on_both_sides_are_one_target():
    tms = [84, 84, 82.4, 82.5, 82.6, 85.5, 85.8, 86, 86.2, 76]
    products = call(tms, [15, 18, *[24] * 7, 33], standard=[0, 1])
    assert products.mixture.all()
    assert products.other.tolist() == [0] * 9 + [1]


def test_listed_peaks_count_by_their_heights():
    clean, noisy = Melt.from_peaks([84, 61], [900, 60]), Melt.from_peaks([84, 70, 61])
    mixed = Melt.from_peaks([76, 84], [400, 500])
    products = call([clean, clean, noisy, mixed, 76], [20, 20, 30, 33, np.nan])
    assert products.other.tolist() == [0, 0, 0, 1, 0]
    assert products.tm.tolist() == [84, 84, 84, 84, 76]


def test_late_wells_with_two_products_prove_nothing():
    assert call([curve((76, 1), (84, 1))] * 3, [32, 33, 33]).unproven.all()
    assert not call([curve((76, 1), (84, 1))] * 3, [20, 21, 22]).unproven.any()


def test_a_probes_melt_flags_nothing():
    assert not call([58, 58, 49], [20, 21, 30]).other.any()


def test_a_row_keeps_its_melt_beside_its_curve():
    key, other = ("p", "A1", "IL6"), ("p", "A2", "IL6")
    melts = {key: curve((82, 1)), other: Melt.from_peaks([75.5, 82], [1, 2])}
    signals = Signals({key: Readings(100 + 900 / (1 + 2.0 ** (25 - np.arange(40))))}, melts)
    assert signals != Signals(signals.traces)
    for copy in Signals.from_dataset(signals.to_dataset()), pickle.loads(pickle.dumps(signals)):
        assert copy == signals
        assert list(copy.curves) == [key]
        assert [copy.melts[row].tm for row in melts] == [pytest.approx(82, abs=0.05), 82]
