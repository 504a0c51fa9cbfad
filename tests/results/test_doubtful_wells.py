"""Wells of another product, no-RT controls, and a control that is given as a column."""

import numpy as np
import pandas as pd
import pytest

from pcrbayes.errors import InputWarning
from pcrbayes.report.methods import paragraph
from tests.conftest import quiet_fit
from tests.experiments import samples
from tests.studies import assayed


def test_another_product_gives_a_bound_and_no_rt_wells_flag_their_own_sample():
    names = ["dimer", "fine", "dirty", "clean", "dirty", "clean", "water"]
    tubes = pd.DataFrame({"sample": names, "truth": [1000, 1000, 1000, 1000, 200, 3, 50]})
    wells = assayed(tubes, np.random.default_rng(1))
    wells.loc[wells.index[-6:], "role"] = ["no_rt"] * 4 + ["blank"] * 2
    other = wells["sample"].isin(["dimer", "water"])
    fit = quiet_fit(
        wells.assign(signal_flags=np.where(other, "other product", "")), baseline="fine"
    )
    table = samples(fit)
    assert table["flags"]["dimer"] == "not detected; other product"
    assert table.call["dimer"] == "inconclusive"
    assert table.lower["dimer"] < 1 and 400 < table.upper["dimer"] < 1500
    assert table["flags"]["water"] == "not detected; other product"
    assert table["flags"][["fine", "dirty", "clean"]].tolist() == ["", "genomic DNA", ""]
    ratios = fit.contrasts().set_index("term")["flags"]
    assert "other product" in ratios["dimer"] and "other product" not in ratios["clean"]
    assert "showed another product (4)" in paragraph(fit.analysis)


def test_a_control_may_be_a_column():
    tubes = pd.DataFrame({"sample": ["brook", "bog"], "truth": 100})
    wells = assayed(tubes, np.random.default_rng(1))
    spike = np.random.default_rng(2).normal(28, 0.1, len(wells)) + 4 * (wells["sample"] == "bog")
    with pytest.warns(InputWarning, match="inhibition in .*: bog"):
        fit = quiet_fit(wells.assign(spike=spike), control="spike")
    table = samples(fit)
    assert table.inhibition_probability["bog"] > 0.99 > 0.01 > table.inhibition_probability["brook"]
    assert "the input marked" not in paragraph(fit.analysis)
