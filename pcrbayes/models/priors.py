"""Default priors, and the user's replacements for them."""

from collections.abc import Mapping
from math import log
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size, shape_from_dims
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RNGConsumerOp

from pcrbayes.errors import InputError
from pcrbayes.models.recording import describe

type Dims = tuple[str, ...]

# Median, and SD of the logarithm. The first two summarise maximum-likelihood fits of 36 assays.
# Their dispersions have an SD of 1.1, of which about 0.6 is the error of each estimate.
LOG_NORMAL = {
    "dispersion": (0.26, 0.9),
    "ct_sd": (0.17, 0.7),
    "standard_preparation_sd": (0.08, 0.7),
    "preparation_sd": (0.08, 0.7),
    "plate_ct_sd": (0.4, 0.8),
    "plate_rate_sd": (0.015, 0.7),
    "inhibition_sd": (0.02, 0.6),
    "sample_sd": (0.35, 0.9),
    "detection_slope": (1.5, 0.7),
    "well_sd": (0.025, 0.8),
    "plate_sd": (0.02, 0.8),
    "well_ct_sd": (0.3, 0.8),
    "crowding": (1.0, 0.5),
    "nonspecific_ct_sd": (1.0, 0.5),
    "artefact_ratio": (0.3, 1.5),
    "artefact_delay": (5.0, 0.35),
}
# Median, and SD of the log odds. The first two are together 0.4% of wells. The others apply only
# where the wells show such products.
LOGIT_NORMAL = {
    "stray_share": (0.002, 1.0),
    "failure_share": (0.002, 1.0),
    "nonspecific_share": (0.5, 2.5),
    "artefact_share": (0.01, 1.5),
}
# The scale of a half Student's t with three degrees of freedom, in ln quantity. With few groups
# this prior decides the width of an interval. `benchmarks/studies.py` measures how often that
# misleads.
HALF_T = {"group_sd": 1.0, "smooth_sd": 1.0}
# A zero removes these from the model. All others must be above zero.
_MAY_VANISH = {name for name in LOG_NORMAL if name.endswith("_sd")} | {"noise", *LOGIT_NORMAL}
# These shares are of wells that are the exception among their replicates.
_MINORITIES = {"stray_share", "failure_share"}
_ANY_SIGN = {"detection_midpoint", "intercept", "sample_delay"}
# The slopes of Ct on log10 quantity at efficiencies of 26% and of 216%.
_SLOPES = (-10.0, -2.0)


class Priors:
    """Makes each named parameter from the user's prior, or else from the default."""

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError("priors must be a dict from parameter names to priors.")
        self.given = {name: _checked(name, prior) for name, prior in (given or {}).items()}
        self.known: set[str] = set()

    def which(self, *names: str) -> str | None:
        """Return the one of these equivalent names that the user gave, if any."""
        self.known.update(names)
        present = [name for name in names if name in self.given]
        if len(present) > 1:
            raise InputError(
                f"priors has both {' and '.join(present)}, which say the same. Give one."
            )
        return present[0] if present else None

    def vanishes(self, name: str) -> bool:
        prior = self.given.get(self.which(name) or "")
        return isinstance(prior, np.ndarray) and not prior.any()

    def variable(self, name: str, dims: Dims = ("target",), label: str = "") -> TensorVariable:
        """Add the parameter of this name. `label` names it in the model, if that must differ."""
        if self.which(name):
            return self._from_user(name, dims, label or name)
        if name in HALF_T:
            return pm.HalfStudentT(label or name, 3, HALF_T[name], dims=dims)
        if name in LOGIT_NORMAL:
            median, sd = LOGIT_NORMAL[name]
            odds = pm.Normal(f"{name}_log_odds", log(median / (1 - median)), sd, dims=dims)
            return pm.Deterministic(name, pt.sigmoid(odds), dims=dims)
        median, sd = LOG_NORMAL[name]
        return pm.LogNormal(name, log(median), sd, dims=dims)

    def _from_user(self, name: str, dims: Dims, label: str) -> TensorVariable:
        model, prior = pm.modelcontext(None), self.given[name]
        shape = tuple(len(model.coords[dim]) for dim in dims)
        given = prior.shape if isinstance(prior, np.ndarray) else prior.type.shape
        if len(given) > len(shape) or any(
            size not in (None, 1, wanted)
            for size, wanted in zip(given[::-1], shape[::-1], strict=False)
        ):
            raise InputError(f"priors[{name!r}] has shape {given}, but {dims} needs {shape}.")
        size = shape_from_dims(dims, model)
        if isinstance(prior, np.ndarray):
            return pm.Deterministic(label, pt.full(size, prior), dims=dims)
        size = size[: len(dims) - prior.owner.op.ndim_supp]
        return model.register_rv(change_dist_size(prior, size), label, dims=dims)

    def check_all_used(self) -> None:
        unknown = [name for name in self.given if name not in self.known]
        if unknown:
            raise InputError(
                f"priors names {', '.join(map(repr, unknown))}, which this model does not have. "
                f"It has: {', '.join(sorted(self.known))}."
            )

    def describe(self) -> dict[str, str]:
        """Return the user's priors as text."""
        return {name: describe(prior) for name, prior in self.given.items()}


def _checked(name: str, prior: Any) -> np.ndarray | TensorVariable:
    if isinstance(prior, TensorVariable):
        if not (prior.owner and isinstance(prior.owner.op, RNGConsumerOp)) or prior.name:
            raise InputError(f"priors[{name!r}] must be made by .dist(), such as pm.Normal.dist().")
        return prior
    try:
        value = np.asarray(prior, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"priors[{name!r}] is {prior!r}, but must be a PyMC .dist() or a number."
        ) from None
    if name == "slope":
        if not ((value >= _SLOPES[0]) & (value <= _SLOPES[1])).all():
            raise InputError(
                f"priors['slope'] is {prior!r}, but must be from {_SLOPES[0]:g} to {_SLOPES[1]:g}. "
                "It is that of Ct on log10 quantity, which is −3.32 at an efficiency of 100%."
            )
        return value
    allowed = (value > 0) | (name in _ANY_SIGN) | (name in _MAY_VANISH and not value.any())
    if not (np.isfinite(value) & allowed).all():
        raise InputError(f"priors[{name!r}] is {prior!r}, but must be a finite number above zero.")
    if name in _MINORITIES and (value >= 0.5).any():
        raise InputError(f"priors[{name!r}] is {prior!r}, but must be a share below 0.5.")
    if name in LOGIT_NORMAL and (value > 1).any():
        raise InputError(f"priors[{name!r}] is {prior!r}, but must be a share from 0 to 1.")
    return value
