"""The file in a job's folder that says what was fitted there, so that a batch can resume."""

import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcrbayes import __version__
from pcrbayes.io.writer import csv_bytes
from pcrbayes.models.priors import Priors
from pcrbayes.report.outputs import MANIFEST, NAMES
from pcrbayes.results.analysis import analysis_of
from pcrbayes.results.storage import load

# A finished job is read from these, so a change to either undoes it. The others may be annotated.
_CHECKSUMMED = ("fit.nc", "summary.csv")


class JobResult(NamedTuple):
    """`status` is one of converged, not converged and failed. A failed job may have its fit.nc."""

    status: str
    message: str
    files: dict[str, bytes] | None = None


class Identity(NamedTuple):
    """All that decides a job's result."""

    key: str
    # What a table loses as CSV: whether doses are numbers or names, and which level is first.
    types: str | None


def identify(wells: pd.DataFrame, options: Mapping[str, Any]) -> Identity:
    described = {**options, "priors": Priors(options.get("priors")).describe(), "cores": None}
    if (calibration := options.get("calibration")) is not None:
        described["calibration"] = _calibration_digest(calibration)
    settings = json.dumps([__version__, described], sort_keys=True, default=_by_value)
    types = None if options.get("formula") is None else _types(wells)
    return Identity(_digest(settings.encode() + csv_bytes(wells)), types)


def _calibration_digest(calibration: Any) -> str:
    """Identify a calibration by its draws, since another may take its file's name."""
    is_file = isinstance(calibration, str | PathLike)
    fit = load(Path(calibration)) if is_file else analysis_of(calibration)
    return _digest(fit.posterior["quantity"].tobytes() + fit.posterior.or_zero("rate").tobytes())


def _by_value(option: Any) -> str:
    """Printing leaves out digits of a 32-bit number, and the middle of a long array."""
    return str(option.tolist() if isinstance(option, np.generic | np.ndarray) else option)


def _types(wells: pd.DataFrame) -> str:
    types = [
        dtype.categories.tolist()
        if isinstance(dtype, pd.CategoricalDtype)
        else pd.api.types.is_numeric_dtype(dtype)
        for dtype in wells.dtypes
    ]
    return _digest(json.dumps(types, default=str).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def manifest(outcome: JobResult, identity: Identity) -> bytes:
    assert outcome.files is not None
    digests = {name: _digest(outcome.files[name]) for name in _CHECKSUMMED}
    entries = outcome._asdict() | {"files": list(outcome.files), "digests": digests}
    return json.dumps(entries | identity._asdict()).encode()


def earlier_result(folder: Path, identity: Identity) -> JobResult | None:
    """Return the outcome of this very job, if the folder holds it whole."""
    try:
        recorded = json.loads((folder / MANIFEST).read_bytes())
        if not (
            recorded["key"] == identity.key
            and recorded["status"] in ("converged", "not converged")
            and isinstance(recorded["message"], str)
            and set(_CHECKSUMMED) <= set(recorded["files"]) <= set(NAMES)
            and all((folder / name).is_file() for name in recorded["files"])
        ):
            return None
        if "digests" in recorded:
            whole = recorded["types"] == identity.types and all(
                _digest((folder / name).read_bytes()) == recorded["digests"][name]
                for name in _CHECKSUMMED
            )
        else:  # The manifests of version 0.1.0 have only the key.
            whole = identity.types is None or (
                identity.types == _types(load(folder / "fit.nc").design.wells)
            )
        return JobResult(recorded["status"], recorded["message"]) if whole else None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None
