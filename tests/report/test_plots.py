"""The plots: what they draw, and that it fits."""

from io import BytesIO
from itertools import combinations
from math import ceil

import numpy as np
import pytest
from matplotlib.figure import Figure

import pcrbayes as pb
from pcrbayes.report.plots.variance import ct_variances
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution
from tests.conftest import quiet_fit
from tests.surveys import expression

PLOTS = [
    ("demo", name)
    for name in ("samples", "standard_curve", "detection", "scatter", "plate", "molecules")
]
PLOTS += [("study", "fold_changes"), ("counts", "digital_wells"), ("phases", "standard_curve")]


def assert_legible(figure):
    figure.savefig(BytesIO(), format="png")
    inside = figure.bbox.padded(1)
    assert all(inside.count_contains(ax.get_tightbbox().corners()) == 4 for ax in figure.axes)
    assert figure.get_figheight() < 9
    boxes = [text.get_window_extent() for ax in figure.axes for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize(("fit_name", "name"), PLOTS)
def test_a_plot_fits_its_figure_or_uses_given_axes(fit_name, name, request):
    fit, plot = request.getfixturevalue(f"{fit_name}_fit"), getattr(pb.plots, name)
    assert_legible(plot(fit))
    figure = Figure()
    assert plot(fit, ax=figure.subplots()) is figure
    assert figure.axes[0].has_data()


def test_samples_are_drawn_at_their_estimates(demo_fit):
    ax = pb.plots.samples(demo_fit).axes[0]
    drawn = np.concatenate(
        [line.get_xdata() for line in ax.lines if line.get_marker() in ("o", "D")]
    )
    table = demo_fit.summary().query("role != 'standard' and detected > 0")
    assert sorted(drawn) == sorted(table.estimate)
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Quantity (copies)")


@pytest.mark.filterwarnings("ignore::pcrbayes.errors.ConvergenceWarning")
@pytest.mark.parametrize("count", [3, 90, pytest.param(300, marks=pytest.mark.validate)])
def test_few_samples_and_many(count):
    fit = quiet_fit(pb.simulate(count, kind="counts", replicates=1, random_seed=0), draws=100)
    assert_legible(pb.plots.samples(fit))
    assert_legible(pb.plots.digital_wells(fit))
    pages = [pb.plots.samples(fit, page=page) for page in range(1, ceil(count / 80) + 1)]
    named = [text.get_text() for page in pages for ax in page.axes for text in ax.texts]
    assert sorted(name for name in named if name != "NOT CONVERGED") == sorted(
        fit.summary()["sample"]
    )


@pytest.mark.parametrize(("samples", "panels"), [(2, 4), (4, 1)], ids=["panels", "a map"])
@pytest.mark.slow
def test_many_ratios_of_many_targets(samples, panels):
    wells = expression(0, {f"gene {i}": 1.5**i for i in range(8)}, samples=samples)
    figure = pb.plots.fold_changes(quiet_fit(wells, reference="gene 0", baseline="control"))
    assert_legible(figure)
    assert len(figure.axes) == panels
    assert figure.get_figheight() < 4


def test_each_plate_is_drawn_at_its_own_curve(plates_fit):
    figure = pb.plots.plates(plates_fit, target="common")
    assert_legible(figure)
    cts = np.concatenate(
        [line.get_xdata() for line in figure.axes[1].lines if line.get_marker() == "o"]
    )
    draws = plates_fit.idata.posterior
    expected = draws.single_copy_ct.sel(target="common") + draws.plate_ct_shift
    assert cts == pytest.approx(expected.median(["chain", "draw"]).to_numpy(), abs=0.05)


def test_names_are_never_mathematics(study_fit):
    figure = pb.plots.samples(study_fit, target="gene")
    assert_legible(figure)
    assert r"\$a_b\$" in [text.get_text() for text in figure.axes[0].texts]


def test_a_plot_says_what_it_needs(study_fit, counts_fit):
    with pytest.raises(pb.InputError, match="Give target=, one of: gene"):
        pb.plots.samples(study_fit)
    with pytest.raises(pb.InputError, match="needs qPCR standards"):
        pb.plots.standard_curve(counts_fit)


@pytest.mark.parametrize("lam", [0.5, 5, 500])
def test_the_parts_of_the_scatter_add_up_to_that_of_simulated_wells(lam):
    rate = np.log(1.95)
    parts = ct_variances(
        WellDistribution(), Reaction(np.log([lam]), 38 * rate, rate, None, 0.26, 0.15 * rate)
    )
    wells = pb.simulate(
        [lam], standards=[], blanks=0, replicates=30_000, preparation_sd=0, random_seed=0
    )
    assert parts.sum(axis=1).item() == pytest.approx(wells.ct.var(), rel=0.04)
