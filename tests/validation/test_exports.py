"""Every real export either fits with no options, or says what it lacks."""

import numpy as np
import pytest

import pcrbayes as pb
from pcrbayes.io import require_quantities
from pcrbayes.report.outputs import write_outputs
from tests.conftest import quiet_fit
from tests.io.test_real_files import expected

pytestmark = [
    pytest.mark.validate,
    pytest.mark.filterwarnings("ignore::pcrbayes.errors.InputWarning"),
]


@pytest.mark.parametrize("row", expected("qpcr"))
def test_qpcr(shared, row, tmp_path):
    wells = pb.read(shared / "exports" / row["file"])
    try:
        require_quantities(wells)
    except pb.InputError as error:
        print("refused")
        assert "--layout" in str(error)
        return
    fit = quiet_fit(wells)
    print(fit, fit.analysis.settings["attempts"], *fit.diagnostics().advice)
    write_outputs(fit.analysis, tmp_path)
    assert fit.converged


@pytest.mark.parametrize("row", expected("dpcr"))
def test_digital(shared, row, tmp_path):
    wells = pb.read(shared / "exports" / row["file"])
    fit = quiet_fit(wells)
    print(fit, fit.analysis.settings["attempts"])
    write_outputs(fit.analysis, tmp_path)
    assert fit.converged
    used = wells[wells.status != "excluded"]
    table = used.merge(fit.summary().query("wells == 1"), on=["target", "sample", "role"])
    assert table["flags"].str.contains("saturated").equals(table.positives == table.partitions)
    table = table.query("100 <= positives < partitions and role != 'blank'")
    if "allotropy_example01" in row["file"]:
        # An edited file: its blank has more positives than most samples, and is subtracted.
        assert table["flags"].str.contains("indistinguishable from blank").sum() == 4
        return
    # tests/io shows that these volumes reproduce the vendors' own figures.
    plain = -np.log1p(-table.positives / table.partitions) / table.partition_volume * 1000
    error = (table.estimate / table.dilution / plain - 1).abs()
    print(f"{len(table)} single wells, at most {error.max():.2%} from the plain estimate")
    assert (error < 0.02).all()
