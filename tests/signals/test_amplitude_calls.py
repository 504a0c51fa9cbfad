"""What `classify` takes and returns."""

import numpy as np
import pytest

from pcrbayes import InputError
from pcrbayes.signals.amplitudes import Call, Flag, classify
from tests.signals.amplitude_plates import simulate_plate


@pytest.fixture(scope="module")
def wells():
    plate = simulate_plate(0, [0, 0.2, (1, 0.01)], rain=0.1, spill=(0.1, 0.04), partitions=8000)
    return [well.amplitudes for well in plate]


def counts_of(wells, **options):
    return [well.counts for well in classify(wells, **options)]


def test_clusters_are_the_true_ones():
    (well,) = simulate_plate(1, [(0.3, 0.1)], linked=0.05, spill=(0.1, 0.04))
    truth = np.histogram2d(*well.occupied.T.astype(int), bins=2)[0]
    np.testing.assert_array_equal(classify([well.amplitudes])[0].clusters(0, 1), truth)


def test_clusters_at_the_extremes_add_up_to_the_counts(wells):
    well = classify(wells)[1]
    table = well.clusters(0, 1, least=(Call.POSITIVE, Call.MAYBE_NEGATIVE))
    assert table[1].sum() == well.counts[0].fewest < well.counts[0].positives
    assert table[:, 1].sum() == well.counts[1].most > well.counts[1].positives


def test_lines_divide_the_calls_of_partitions_that_are_negative_elsewhere(wells):
    well = classify(wells)[1]
    alone = well.calls[:, 1] == Call.NEGATIVE
    agree = well.lines[0].call(wells[1][alone, 0]) == well.calls[alone, 0]
    assert agree.mean() > 0.999


def test_threshold_is_applied_as_given(wells):
    results = zip(wells, counts_of(wells, thresholds={1: 2000}), counts_of(wells), strict=True)
    for well, (first, second), automatic in results:
        assert second.positives == (well[:, 1] > 2000).sum()
        assert (second.uncertain, second.flags) == (0, ())
        assert first == automatic[0]


def test_order_and_unit_do_not_matter(wells):
    changed = [well[np.argsort(well[:, 0])] / 64 for well in wells[::-1]]
    assert counts_of(changed)[::-1] == counts_of(wells)


def test_input_is_left_alone(wells):
    copies = [well.copy() for well in wells]
    classify(copies, thresholds={0: 3000})
    np.testing.assert_array_equal(copies, wells)


def test_missing_amplitudes_are_left_out_of_their_channel(wells):
    well = wells[1].copy()
    well[:100, 0], well[50:300, 1] = np.nan, np.inf
    (found,) = classify([well])
    assert [counts.partitions for counts in found.counts] == [7900, 7750]
    assert found.clusters(0, 1).sum() == 7700
    assert (found.calls[:100, 0] == Call.MISSING).all()


@pytest.mark.parametrize("value", [np.nan, 0.0])
def test_channel_with_no_signal(wells, value):
    first, second = counts_of([np.c_[wells[1][:, 0], np.full(8000, value)]])[0]
    assert first == counts_of([wells[1][:, 0]])[0][0]
    assert (second.partitions, second.flags) == (0, (Flag.NO_SIGNAL,))


def test_empty_and_tiny_wells_are_flagged(wells):
    *_, empty, tiny = counts_of([*wells, wells[1][:0], wells[1][:30]])
    assert empty[0].flags == (Flag.NO_SIGNAL,)
    assert Flag.FEW_PARTITIONS in tiny[0].flags


@pytest.mark.parametrize(
    ("plate", "options", "message"),
    [
        ([], {}, "no wells"),
        ([np.ones((2, 500))], {}, "well 1 have the shape"),
        (np.ones(5), {}, "well 1 have the shape"),
        ([["a"]], {}, "not all numbers"),
        ([np.ones((5, 1)), np.ones((5, 2))], {}, "different numbers of channels"),
        ([np.ones(5)], {"blanks": [0]}, "True or False"),
        ([np.ones(5)], {"blanks": [True, False]}, "True or False"),
        ([np.ones(5)], {"thresholds": {1: 3.0}}, "channels go from 0 to 0"),
        ([np.ones(5)], {"thresholds": {0: np.nan}}, "Give a number"),
    ],
)
def test_bad_arguments(plate, options, message):
    with pytest.raises(InputError, match=message):
        classify(plate, **options)


def odd_well(rng):
    """Return a few amplitudes of any size, some of them missing, clipped or tied."""
    shape = int(10 ** rng.uniform(0, 2.5)), 2
    well = rng.standard_t(rng.uniform(1, 5), shape) * 10 ** rng.uniform(-2, 4)
    well += rng.choice([0, 1000, 8000, -7e4], shape, p=rng.dirichlet([0.3] * 4))
    well[rng.random(shape) < rng.random() ** 2] = rng.choice([np.nan, 0.0, 1000.0])
    return well.round(rng.choice([-2, 0, 6]))


@pytest.mark.parametrize("seed", range(20))
def test_any_numbers_give_ordered_counts_and_lines(wells, seed):
    rng = np.random.default_rng(seed)
    plate = [odd_well(rng) for _ in range(4)] + [wells[1][:1000]] * (seed % 2)
    for well in classify(plate, blanks=rng.random(len(plate)) < 0.2):
        for counts, lines in zip(well.counts, well.lines, strict=True):
            assert 0 <= counts.fewest <= counts.positives <= counts.most <= counts.partitions
            assert lines.low <= lines.threshold <= lines.high
