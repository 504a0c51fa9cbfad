"""Reference genes' stability, and ratios relative to a baseline."""

from itertools import permutations

import numpy as np
import pymc as pm
import pytest

import pcrbayes as pb
from pcrbayes.errors import InputWarning
from tests.conftest import quiet_fit
from tests.experiments import holds
from tests.studies import EFFICIENCY, normalised
from tests.surveys import expression

WELLS = expression(1, {"IL6": 8, "ACTB": 1, "GAPDH": 1, "B2M": 2})
REFERENCES = ["ACTB", "GAPDH", "B2M"]


def genorm(wells, genes):
    """Vandesompele et al. 2002: the mean SD of a gene's log₂ ratios to each other one."""
    amounts = 2.0 ** -wells.pivot_table("ct", "sample", "target")
    sds = {
        pair: np.log2(amounts[pair[0]] / amounts[pair[1]]).std() for pair in permutations(genes, 2)
    }
    return [np.mean([sd for pair, sd in sds.items() if pair[0] == gene]) for gene in genes]


def test_a_reference_that_moves_twofold_is_warned_of():
    with pytest.warns(InputWarning, match="references, B2M changes"):
        fit = quiet_fit(WELLS, formula="group", reference=REFERENCES, baseline="treated")
    table = fit.stability().set_index("target")
    assert table["flags"].tolist() == ["", "", "reference moves"]
    assert table.genorm_m.tolist() == pytest.approx(genorm(WELLS, REFERENCES))
    # Half of the samples are one doubling up, and each gene has a biological SD of 0.17.
    assert holds(table.loc["B2M"], np.sqrt(0.25 + 1.5 * 0.17**2))
    contrast = fit.contrasts().iloc[0]
    assert (contrast.term, contrast["flags"]) == ("group[T.control]", "reference moves")


def test_genorms_m_includes_wells_too_unlike_to_be_fitted():
    wells = WELLS.query("target != 'IL6' and group == 'control'").copy()
    wells.loc[wells.index[:3], "ct"] += [-3, 0, 5]
    with pytest.warns(InputWarning, match="too much to be replicates"):
        fit = quiet_fit(wells, reference=REFERENCES[:2])
    assert fit.stability().genorm_m.tolist() == pytest.approx(genorm(wells, REFERENCES[:2]))


def test_sound_references_are_not():
    fit = quiet_fit(WELLS.query("target != 'B2M'"), formula="group", reference=REFERENCES[:2])
    assert holds(fit.stability(), 0.17 * 2**0.5).all()
    assert not fit.stability()["flags"].any()
    assert holds(fit.contrasts(), 8).all()


def test_a_references_own_scatter_is_not_taken_for_a_difference_in_efficiency():
    wells, samples = normalised(1, samples=24, overload=4)
    fit = quiet_fit(wells, formula="group", reference="reference")
    efficiency = fit.assay().query("parameter == 'efficiency'")
    assert efficiency.estimate.tolist() == pytest.approx([EFFICIENCY] * 2, abs=0.03)
    control, treated = samples.groupby("group").log_ratio.mean()
    assert fit.contrasts().estimate[0] == pytest.approx(np.exp(treated - control), rel=0.06)


@pytest.mark.parametrize("source", ["numbers", "distributions", "standards"])
def test_unequal_efficiencies_that_are_known_cancel_the_loading(source):
    """The gene's Cts are stretched to an efficiency of 70%."""
    options = {"loading_sd": 1.5, "reference_sd": 0.0, "standards": source == "standards"}
    wells, samples = normalised(2, **options)
    stretch = np.where(wells.target == "gene", np.log1p(EFFICIENCY) / np.log(1.7), 1)
    wells = wells.assign(ct=25 + (wells.ct - 25) * stretch, cycles=50)
    known = [0.7, EFFICIENCY]
    priors = {"numbers": known, "distributions": pm.Normal.dist(known, 0.02)}
    priors = {"efficiency": priors[source]} if source in priors else None
    fit = quiet_fit(wells, formula="group", reference="reference", priors=priors)
    truth = np.sqrt(samples.groupby("group").log_ratio.var().mean())
    assert fit.variation().set_index("level").estimate["sample"] == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize("baseline", ["control", "treated 2"])
def test_ratios_relative_to_a_group_or_a_sample_are_those_of_ddct(baseline):
    wells = WELLS.query("target in ['IL6', 'ACTB']")
    fit = quiet_fit(wells, reference="ACTB", baseline=baseline, priors={"efficiency": 1})
    table, cts = fit.contrasts().set_index("term"), wells.pivot_table("ct", "sample", "target")
    delta = (cts.IL6 - cts.ACTB)[table.index]
    expected = 2 ** (delta[delta.index.str.startswith(baseline)].mean() - delta)
    assert table.ddct_fold.tolist() == pytest.approx(expected.tolist())
    assert table.estimate.tolist() == pytest.approx(expected.tolist(), rel=0.03)
    assert set(table.baseline) == {baseline}
    assert not table["flags"].any()
    with pytest.raises(pb.InputError, match="two or more reference targets"):
        fit.stability()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "sham"}, "neither an unknown sample .* nor a value"),
        ({"baseline": "sham", "formula": "group"}, "cannot be the reference level"),
        ({"control": "ACTB"}, "both the control and a reference"),
    ],
)
def test_a_name_that_does_not_fit_is_refused(options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.models.qpcr(WELLS, reference="ACTB", **options)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::pcrbayes.errors.InputWarning")
def test_genorms_m_on_yeast(shared):
    wells, genes = pb.read(shared / "data/yeast.csv"), ["PGK1", "ALG9", "RPS3"]
    fit = quiet_fit(wells[wells.target.isin([*genes, "SSA4"])], reference=genes)
    print(fit.stability().to_string())
    expected = genorm(wells.query("role == 'unknown' and status == 'detected'"), genes)
    assert fit.stability().genorm_m.tolist() == pytest.approx(expected)
