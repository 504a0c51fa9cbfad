"""The models that `pcrbayes compare` tries, by name."""

import sys
import warnings
from typing import Any

import pandas as pd

from pcrbayes.design.indexing import kind_of
from pcrbayes.design.options import MOST_PHASES, check_count
from pcrbayes.errors import ConvergenceWarning, InputError
from pcrbayes.fitted import Fit
from pcrbayes.inference.fitting import fit

type Models = dict[str, dict[str, Any]]

_ANY_CT: Models = {
    "noisy": {},
    "paper": {"likelihood": "paper"},
    "dispersion-1": {"priors": {"dispersion": 1}},
}
_QPCR: Models = _ANY_CT | {
    "normal": {"likelihood": "normal"},
    "fixed-start": {"start": "fixed"},
    "inhibition": {"inhibition": True},
    **{f"{count}-phase": {"phases": count} for count in range(2, MOST_PHASES + 1)},
}
_COUNTS: Models = {"scatter": {}, "binomial": {"priors": {"well_sd": 0}}, "paper": _ANY_CT["paper"]}
_KNOWN = {"qpcr": _QPCR, "joint": _QPCR, "partitions": _ANY_CT, "counts": _COUNTS}
_USUAL = {
    "qpcr": ["noisy", "normal", "paper", "dispersion-1", "fixed-start", "2-phase"],
    "joint": ["noisy", "normal", "dispersion-1"],
    "partitions": list(_ANY_CT),
    "counts": ["scatter", "binomial"],
}


def _options(name: str, kind: str, common: dict[str, Any]) -> dict[str, Any]:
    options = common
    for part in name.split("+"):
        if part not in _KNOWN[kind]:
            raise InputError(
                f"There is no model {part!r} of these wells. There are: {', '.join(_KNOWN[kind])}."
            )
        part_options = _KNOWN[kind][part]
        options = (
            options
            | part_options
            | {"priors": options.get("priors", {}) | part_options.get("priors", {})}
        )
    return options


def fit_candidates(
    wells: pd.DataFrame, names: list[str] | None, kfold: int | None, common: dict[str, Any]
) -> dict[str, Fit]:
    """Fit each named model, or each usual one, with the `common` options."""
    kind = kind_of(wells)
    chosen = {name: _options(name, kind, common) for name in names or _USUAL[kind]}
    if len(chosen) < 2:
        raise InputError("A comparison needs two or more models.")
    if kfold is not None:
        check_count("kfold", kfold, 2)
    fits: dict[str, Fit] = {}
    for name, options in chosen.items():
        if common.get("progressbar"):
            print(f"Fitting {name} ({len(fits) + 1} of {len(chosen)})", file=sys.stderr)
        # The comparison's table says which did not converge.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fits[name] = fit(wells, **options)
    return fits
