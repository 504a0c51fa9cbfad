"""Standard curves that come from outside the wells: from an earlier fit, or as two numbers."""

from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from pcrbayes.design.options import Options
from pcrbayes.errors import InputError


class CalibratedAssay(TypedDict):
    """What a calibration knows of one target. A saved fit holds this as JSON.

    Attributes
    ----------
    has_scale
        Whether standards, digital wells or a given curve set the `unit`.
    standards
        The quantities per well of the standards that amplified.
    given
        Whether the curve goes back to a slope and an intercept that were given.
    one_plate
        Whether the curve is that of a single plate, and so includes that plate's own effects.
    names, mean, covariance
        A multivariate normal approximation to the posterior of the assay's parameters.
    central_ct
        The Ct at which the curve is best known.
    """

    unit: str
    has_scale: bool
    standards: list[float]
    given: bool
    one_plate: bool
    names: list[str]
    mean: list[float]
    covariance: list[list[float]]
    central_ct: float


def calibrated_assays(options: Options) -> Mapping[str, CalibratedAssay]:
    """Return the assays, by target, of the calibration in a design's options."""
    return {} if options.calibration is None else options.calibration["assays"]


def with_external_curves(
    targets: pd.DataFrame, rows: pd.DataFrame, options: Options
) -> pd.DataFrame:
    """Mark the targets whose assay is `external`, and give them its unit."""
    targets = targets.assign(external=False)
    if "intercept" in options.priors:
        stated = rows.groupby("target_id").unit.first()
        return targets.assign(external=True, calibrated=True, unit=stated.to_numpy())
    for i, name in enumerate(targets.target):
        if (assay := calibrated_assays(options).get(name)) is None:
            continue
        targets.loc[i, "external"] = True
        if not assay["has_scale"]:
            continue
        if targets.calibrated[i] and targets.unit[i] != assay["unit"]:
            raise InputError(
                f"The standards of {name!r} are in {targets.unit[i]}, but the calibration is in "
                f"{assay['unit']}. Give them in that unit, or fit without the calibration."
            )
        targets.loc[i, "calibrated"], targets.loc[i, "unit"] = True, assay["unit"]
    return targets


def standard_levels(rows: pd.DataFrame, options: Options) -> pd.Series:
    """Return the quantity per well of the standards among `rows` and in the calibration.

    The index is the target's name.
    """
    standards = rows[rows.role == "standard"]
    names: list[Any] = list(standards.target)
    levels = list(standards.quantity / standards.dilution)
    for name, assay in calibrated_assays(options).items():
        names += [name] * len(assay["standards"])
        levels += assay["standards"]
    return pd.Series(np.array(levels, dtype=float), pd.Index(names, dtype=str))


def given_curves(targets: pd.DataFrame, options: Options) -> list[str]:
    """Name the targets whose curve is known only by a slope and an intercept."""
    if "intercept" in options.priors:
        return list(targets.target)
    return [name for name, assay in calibrated_assays(options).items() if assay["given"]]
