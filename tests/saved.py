"""Fits that a released version saved, which are never regenerated, and edited copies of them.

`version-1-formula.nc` is of simulated wells, with the formula below. Its tables are beside it.
"""

import json
import shutil
from pathlib import Path

import h5netcdf

FIXTURES = Path(__file__).parent / "fixtures"
PLAIN, WITH_FORMULA = FIXTURES / "version-1.nc", FIXTURES / "version-1-formula.nc"
FORMULA = "C(drug, contr.treatment('DMSO')) + np.log(dose)"


def with_options(path, **changes):
    shutil.copy(WITH_FORMULA, path)
    with h5netcdf.File(path, "a") as file:
        options = json.loads(file.attrs["pcrbayes_options"])
        file.attrs["pcrbayes_options"] = json.dumps(options | changes)
    return path


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
