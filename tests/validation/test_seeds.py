"""A seed gives the same draws, to the last bit, in any process on one machine."""

import os
import subprocess
import sys

import pytest
import xarray as xr

import pcrbayes as pb

pytestmark = pytest.mark.validate

FIT = """
import sys, pcrbayes as pb
from pcrbayes.kernels.quadrature import entry
entry.compiled()  # here, and not in a process of its own
pb.fit(pb.simulate(random_seed=1), random_seed=1).save(sys.argv[1])
"""


def test_the_process_that_compiles_agrees_with_one_that_reads_its_cache(tmp_path):
    environment = os.environ | {"PCRBAYES_CACHE_DIR": str(tmp_path / "cache")}
    paths = [tmp_path / "compiled.nc", tmp_path / "loaded.nc"]
    for path in paths:
        subprocess.run([sys.executable, "-c", FIT, path], env=environment, check=True)
    xr.testing.assert_equal(*(pb.load(path).idata.posterior for path in paths))
