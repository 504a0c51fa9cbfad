"""The melts of a fit, in its plot, its file and its report."""

import pandas as pd
import pytest

import pcrbayes as pb
from tests.conftest import quiet_fit
from tests.io.runs import CTS, DEGREES, MELTS, SAMPLES, WELLS

pytestmark = pytest.mark.filterwarnings("ignore::pcrbayes.errors.InputWarning")


def legend(figure):
    return figure.axes[0].get_legend_handles_labels()[1]


@pytest.mark.validate
def test_a_saved_fit_draws_its_melts(tmp_path):
    results = pd.DataFrame({"well": WELLS, "sample": SAMPLES, "ct": CTS})
    melts = pd.DataFrame({"Temperature": DEGREES} | dict(zip(WELLS, MELTS, strict=True)))
    wells = pb.read([results, melts])
    quiet_fit(wells).save(tmp_path / "fit.nc")
    fit = pb.load(tmp_path / "fit.nc")
    figure = pb.plots.melts(fit)
    assert legend(figure) == ["sample (4)", "other product (2)"]
    dimers = figure.axes[0].lines[1].get_xydata()
    assert pd.Series(dimers[:, 1], dimers[:, 0]).idxmax() == pytest.approx(76.5, abs=0.6)
    fit.report(tmp_path / "report.html")
    assert "Melt curves" in (tmp_path / "report.html").read_text(encoding="utf-8")

    peaks = pb.plots.melts(quiet_fit(results.assign(Tm=wells.tm)))
    assert (legend(peaks), peaks.axes[0].get_ylabel()) == (legend(figure), "Tm (°C)")


def test_a_fit_without_melts_says_so(counts_fit):
    with pytest.raises(pb.InputError, match="needs melt curves"):
        pb.plots.melts(counts_fit)
