"""Plates of every form, simulated by `amplitude_plates`, against their true counts."""

from dataclasses import replace

import numpy as np
import pytest

from pcrbayes.signals.amplitudes import Flag, classify
from tests.signals.amplitude_plates import CLEAN, INSTRUMENTS, Assay, simulate_plate

SERIES = [(0, 0), (2e-4, 2e-4), (0.003, 0.02), (0.1, 0), (0, 0.4), (1, 1), (4, 0.1), (0.05, 15)]
ONE_CHANNEL = Assay((1000.0,), (7000.0,))


def counted(wells, blanks=0):
    """Return the counts and the truth of each well and channel. The first wells are blanks."""
    calls = classify([well.amplitudes for well in wells], blanks=np.arange(len(wells)) < blanks)
    return [
        pair
        for called, well in zip(calls, wells, strict=True)
        for pair in zip(called.counts, well.positives, strict=True)
    ]


def assert_close(pairs):
    for counts, truth in pairs:
        assert abs(counts.positives - truth) <= max(2, 0.01 * truth)
        assert Flag.CANNOT_TELL not in counts.flags


def test_clean_plate_is_exact_and_has_no_doubt():
    for counts, truth in counted(simulate_plate(0, SERIES[:-1], plateau_sd=0.02), blanks=1):
        assert (counts.positives, counts.uncertain, counts.flags) == (truth, 0, ())


@pytest.mark.parametrize("blanks", [0, 1])
@pytest.mark.parametrize(
    "form",
    [
        {"drift": 0.08},
        {"skew": 2.0},
        {"freedom": 4.0},
        {"twin": (0.4, 0.08)},
        {"twin": (0.3, 0.18)},
        {"twin": (0.93, 0.12)},
        {"spill": (0.2, 0.05)},
        {"spill": (-0.05, 0.0)},
        {"competition": 0.2},
        {"negative": (8000.0, 6000.0), "debris": 0.03},
        {"negative": (20.0, 30.0), "step": (80.0, 60.0), "decimals": 0, "spill": (0.1, 0.0)},
        {"noise": 0.06},
        {"plateau_sd": 0.12},
        {"partitions": 300},
    ],
    ids=str,
)
def test_forms_of_cloud(form, blanks):
    assert_close(counted(simulate_plate(1, SERIES, **form), blanks))


@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_scales(instrument):
    assay, partitions = INSTRUMENTS[instrument]
    assert_close(counted(simulate_plate(2, SERIES, assay, partitions=partitions, drift=0.03), 1))


@pytest.mark.parametrize("limits", [(None, 7500), (1000, None)])
def test_amplitudes_clipped_by_the_instrument(limits):
    wells = simulate_plate(2, [0, 0.01, 1, 3], ONE_CHANNEL)
    assert_close(counted([replace(w, amplitudes=w.amplitudes.clip(*limits)) for w in wells]))


@pytest.mark.parametrize("kind", ["rain", "false_rain"])
def test_heavy_rain_is_flagged_and_its_range_holds_the_truth(kind):
    for counts, truth in counted(simulate_plate(3, [0.05, 0.3, 1.0], drift=0.05, **{kind: 0.2})):
        assert Flag.HEAVY_RAIN in counts.flags
        # The range is one standard deviation of the doubt either way; this is one and a half.
        slack = counts.uncertain / 4
        assert counts.fewest - slack <= truth <= counts.most + slack
        assert counts.uncertain < 0.4 * truth


@pytest.mark.parametrize("lam", [0.002, 0.5, 4.0])
def test_single_well_with_two_clouds(lam):
    assert_close(counted(simulate_plate(4, [lam])))


@pytest.mark.parametrize("positives", [0, 1, 2, 3])
@pytest.mark.parametrize("form", [{}, {"skew": 2.0}], ids=str)
def test_single_well_with_a_few_positives(positives, form):
    empty, full = (well.amplitudes for well in simulate_plate(5, [0, 20], ONE_CHANNEL, **form))
    (counts,) = classify([np.r_[empty, full[:positives]]])[0].counts
    assert counts.positives == positives
    assert counts.flags == (Flag.ASSUMED_NEGATIVE, Flag.NO_POSITIVE_CLOUD)


@pytest.mark.parametrize("blanks", [0, 1])
@pytest.mark.parametrize("form", [{"drift": 0.02}, {"skew": 2.0}, {"twin": (0.5, 0.06)}], ids=str)
def test_plate_with_no_positives_is_never_cut_in_half(form, blanks):
    for counts, _ in counted(simulate_plate(6, [0] * 4, **form), blanks):
        assert counts.positives == 0
        assert Flag.NO_POSITIVE_CLOUD in counts.flags


def test_close_second_cloud_with_nothing_to_explain_it_is_in_doubt():
    ((counts, _),) = counted(simulate_plate(7, [0], ONE_CHANNEL, twin=(0.4, 0.07)))
    assert Flag.CANNOT_TELL in counts.flags
    assert counts.positives == 0
    assert counts.most == pytest.approx(0.4 * counts.partitions, rel=0.1)


def test_saturated_well_is_read_from_the_plate():
    _, (counts, truth) = counted(simulate_plate(8, [0.2, 20], ONE_CHANNEL))
    assert counts.positives == truth == counts.partitions
    assert counts.flags == (Flag.FEW_NEGATIVES,)


@pytest.mark.parametrize(("lams", "blanks", "rain"), [([0, 20], 1, 0), ([20], 0, 0.1)])
def test_saturated_well_with_no_positives_to_match_is_in_doubt(lams, blanks, rain):
    counts, truth = counted(simulate_plate(9, lams, ONE_CHANNEL, rain=rain), blanks)[-1]
    assert Flag.CANNOT_TELL in counts.flags
    assert counts.fewest == 0
    assert counts.most >= truth


def test_single_well_with_two_negatives_is_in_doubt():
    empty, full = (well.amplitudes for well in simulate_plate(9, [0, 20], ONE_CHANNEL))
    (counts,) = classify([np.r_[empty[:2], full]])[0].counts
    assert Flag.CANNOT_TELL in counts.flags
    assert counts.most == counts.partitions


def test_lone_saturated_well_is_not_called_negative_in_silence():
    ((counts, _),) = counted(simulate_plate(10, [20], ONE_CHANNEL))
    assert Flag.ASSUMED_NEGATIVE in counts.flags


def test_positives_dimmed_by_a_rival_target_are_not_taken_for_negatives():
    wells = simulate_plate(2, [0.3] + [(0.01, 5)] * 8, competition=0.35, rain=0.03)
    for counts, truth in counted(wells):
        assert counts.fewest <= truth <= counts.most + 0.005 * truth + 2


def test_contaminated_blank_is_counted():
    pairs = counted(simulate_plate(11, [0.01, 0, 0.5], ONE_CHANNEL), blanks=2)
    assert pairs[0][1] > 50
    assert_close(pairs)


def test_assay_whose_negatives_are_at_the_positives_of_another():
    bright = Assay((8000.0,), (9000.0,), noise=0.008)
    lams = [0, 2e-4, 0.05, 1]
    wells = simulate_plate(12, lams, ONE_CHANNEL) + simulate_plate(13, lams, bright)
    assert_close(counted(wells))


def test_dim_assay_beside_a_bright_one_is_counted_and_flagged():
    dim = replace(ONE_CHANNEL, step=(2000.0,))
    pairs = counted(simulate_plate(14, [0, 0.5], ONE_CHANNEL) + simulate_plate(15, [0.5], dim))
    assert_close(pairs)
    assert pairs[-1][0].flags == (Flag.DIM_POSITIVES,)


def test_empty_well_of_an_unseen_assay_is_in_doubt():
    other = Assay((8000.0,), (5000.0,))
    counts, _ = counted(simulate_plate(16, [0.5], ONE_CHANNEL) + simulate_plate(17, [0], other))[-1]
    assert Flag.CANNOT_TELL in counts.flags


@pytest.mark.parametrize("lam", [3e-4, 0.3, 3.0])
def test_spill_into_an_unused_channel_is_not_counted(lam):
    assert_close(counted(simulate_plate(18, [(lam, 0)] * 2, spill=(0.12, 0))))


def test_rare_mutant_beside_a_cross_reacting_wild_type():
    wells = simulate_plate(19, [(0.5, 0), (0.5, 5e-4), (0.5, 0.05)], spill=(0.22, 0))
    assert_close(counted(wells))
    slopes = [well.crosstalk[0, 1] for well in classify([well.amplitudes for well in wells])]
    assert slopes == pytest.approx([0.22] * 3, abs=0.005)


def test_linked_targets_are_not_taken_for_spill():
    assert_close(counted(simulate_plate(20, [0, 0.002], linked=0.3)))


def test_cloud_that_may_be_spill_or_linked_is_in_doubt():
    _, (counts, _) = counted(simulate_plate(21, [(0.3, 0)], spill=(0.25, 0)))
    assert Flag.CANNOT_TELL in counts.flags
    assert counts.fewest == 0


def test_six_channels():
    assay = replace(CLEAN, negative=(1000.0,) * 6, step=(7e3, 4e3, 5e3, 3e3, 6e3, 4e3))
    lams = [0, (0.3, 0.01, 0, 1, 0.1, 0), (0.02, 0.5, 0, 0.001, 2, 0.2)]
    assert_close(counted(simulate_plate(22, lams, assay, spill=(0.08, 0.04)), blanks=1))
