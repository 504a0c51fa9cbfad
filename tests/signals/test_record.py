"""The raw signals that travel with a wells table."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pcrbayes.signals.record import Signals
from pcrbayes.signals.traces import Droplets, Readings, thin

CURVE, WELL = ("p", "A1", "IL6"), ("p", "A2", "Ch1")


@pytest.fixture
def signals():
    rise = 100 + 900 / (1 + 2.0 ** (25 - np.arange(3, 41)))
    droplets = Droplets(np.float32([1, 9]), np.int8([0, 3]), np.array([50.0, 1]), 2, 5, np.inf)
    faulty = Readings(np.empty(0), fault="text")
    return Signals({CURVE: Readings(rise, 3), ("p", "B1", "IL6"): faulty, WELL: droplets})


def test_pandas_carries_it_without_copying(signals):
    table = pd.DataFrame({"a": [1, 2]})
    table.attrs["signals"] = signals
    assert pd.concat([table[::-1], table.query("a > 1")]).attrs["signals"] is signals
    assert "3 raw signals" in json.dumps(table.attrs)
    assert "curves" not in vars(signals)


def test_it_cannot_be_changed(signals):
    for own in signals, copy.copy(signals), pickle.loads(pickle.dumps(signals)):
        assert own == signals
        with pytest.raises(AttributeError):
            own.curves = {}
        with pytest.raises(TypeError):
            own.curves[CURVE] = None
        with pytest.raises(ValueError, match="read-only"):
            own.droplets[WELL].calls[0] = 3


def test_it_survives_a_file(signals, tmp_path):
    signals.to_dataset().to_netcdf(tmp_path / "signals.nc")
    loaded = Signals.from_dataset(xr.load_dataset(tmp_path / "signals.nc"))
    assert loaded == signals
    np.testing.assert_equal(vars(loaded.curves[CURVE]), vars(signals.curves[CURVE]))
    np.testing.assert_equal(vars(loaded.droplets[WELL]), vars(signals.droplets[WELL]))
    assert loaded.curves[CURVE].cycles[0] == 3
    assert loaded.curves["p", "B1", "IL6"].flags == "text"


def test_thinning_keeps_rare_partitions_and_exact_counts():
    sizes = {(0, 0): 15_000, (3, 0): 4000, (1, 0): 40, (3, 3): 2}
    calls = np.repeat(list(sizes), list(sizes.values()), axis=0)
    kept, weights = thin(calls)
    assert len(set(kept)) == len(kept) <= 2000
    for kind, size in sizes.items():
        own = (calls[kept] == kind).all(axis=1)
        assert weights[own].sum() == pytest.approx(size)
        assert own.sum() == min(size, 979)
    assert len(thin(calls[-50:])[0]) == 50
