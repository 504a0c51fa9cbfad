"""Coordinates in which a model is easy to sample. They leave its posterior as it is.

Each guide standardises a variable by an approximation to its posterior given the variables above
it. The sampler then sees no funnel, whether the data are weak or strong. A poor approximation costs
speed and never correctness, since the Jacobian is exact.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from math import log
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.laws.hierarchy import loading, pick
from pcrbayes.laws.plateau import TYPICAL_RATE
from pcrbayes.laws.wells import fitted_clock
from pcrbayes.models.assay import PHASE_RATE, PHASE_RATE_SD, RATE_SCALE, SCALE_SD
from pcrbayes.models.parts import Data

# A variable's value, and the log of its derivative in the sampler's coordinate.
type Guided = tuple[TensorVariable, TensorVariable]


def _affine(u: TensorVariable, centre: Any, variance: Any) -> Guided:
    return centre + pt.sqrt(variance) * u, pt.log(variance) / 2 + pt.zeros_like(u)


def _root(u: TensorVariable, centre: Any, variance: Any) -> Guided:
    """For the log of a count's mean, whose square root is nearly normal."""
    half = pt.sqrt(variance) / 2
    root = pt.softplus(1 / half + u)
    return centre + 2 * pt.log(half * root), -pt.softplus(-1 / half - u) - pt.log(root / 2)


def _shrunk(u: TensorVariable, estimate: Any, precision: Any, sd: Any) -> Guided:
    """For an effect with a prior about zero, and an `estimate` of its own."""
    variance = 1 / (1 / sd**2 + precision)
    return _affine(u, variance * precision * estimate, variance)


class Guides:
    """Each public method is the guide of the variable that has its name."""

    def __init__(
        self, variables: Mapping[str, Any], data: Data, lengths: Mapping[str, Any], y: Any
    ) -> None:
        """`lengths` are those of the dims, and `y` the log amount that each case's Ct implies."""
        self.v, self.data, self.lengths, self.y = variables, data, lengths, y

    def of(self, name: str, logged: bool) -> Callable[[TensorVariable], Guided] | None:
        """Return a variable's guide, if it has one. `logged` says that its log is sampled."""
        if name == "log_rate" and "tube" not in self.data or logged != (name == "quantity_given"):
            return None
        return getattr(self, name) if name in _GUIDED else None

    def _by_target(self, values: Any) -> TensorVariable:
        return pt.zeros((self.lengths["target"],))[self.data["run"]["target_id"]].inc(values)

    def _pooled(
        self, estimate: Any, precision: Any, sd: Any, mean: float, variance: float
    ) -> tuple:
        """Return each target's posterior from its runs' estimates, which scatter by `sd`."""
        weight = precision / (1 + precision * sd**2)
        total = self._by_target(weight) + 1 / variance
        return (self._by_target(weight * estimate) + mean / variance) / total, 1 / total

    def _plate_sd(self, name: str, column: str) -> Any:
        runs = self.data["run"]
        return self.v[name][runs["target_id"]] * (runs[column] >= 0) if name in self.v else 0.0

    @cached_property
    def _tube_variance(self) -> Any:
        sd = self.v.get("standard_preparation_sd", self.v.get("preparation_sd"))
        return 0.004 + (0.0 if sd is None else sd[self.data["run"]["target_id"]] ** 2)

    @cached_property
    def _heights(self) -> TensorVariable:
        """The log scale that each run's standards imply, were its plate not shifted."""
        tubes, runs, lengths = (
            self.data["standard_tube"],
            self.data["run"],
            self.v.get("phase_lengths"),
        )
        target = tubes["target_id"]
        clock = fitted_clock(
            self.v["rate"][target], None if lengths is None else lengths[target], PYTENSOR
        )
        implied = (self.v["log_threshold"][target] - clock(tubes["ct"])) * tubes["weight"]
        zeros = pt.zeros_like(runs["standards"])[tubes["run"]]
        speed = pt.exp(pick(PYTENSOR, self.v.get("plate_log_rate"), runs["sloped"]))
        return speed * zeros.inc(implied) - zeros.inc(tubes["amount"] * tubes["weight"])

    def log_rate(self, u: TensorVariable) -> Guided:
        if u.ndim > 1:
            return self._phase_rates(u)
        runs, sd = self.data["run"], self._plate_sd("plate_rate_sd", "sloped")
        precision = runs["leverage"] / self._tube_variance
        return _affine(
            u, *self._pooled(runs["log_rate"], precision, sd, log(TYPICAL_RATE), 2 * RATE_SCALE**2)
        )

    def plate_log_rate(self, u: TensorVariable) -> Guided:
        runs, own = self.data["run"], self.data["sloped_run"]
        precision, gap = (runs["leverage"] / self._tube_variance)[own["number"]], 0.0
        if self.v["rate"].ndim == 1:
            gap = runs["log_rate"][own["number"]] - pt.log(self.v["rate"])[own["target_id"]]
        return _shrunk(u, gap, precision, self.v["plate_rate_sd"][own["target_id"]])

    def log_scale(self, u: TensorVariable) -> Guided:
        precision = self.data["run"]["standards"] / self._tube_variance
        sd = self._plate_sd("plate_ct_sd", "shifted") * TYPICAL_RATE
        centre, variance = self._pooled(self._heights, precision, sd, 0.0, SCALE_SD**2)
        target = self.data["calibrated_target"]["number"]
        return _affine(u, centre[target], variance[target])

    def plate_ct_shift(self, u: TensorVariable) -> Guided:
        runs, own = self.data["run"], self.data["shifted_run"]
        gap = pt.log(self.v["scale"])[runs["target_id"]] - self._heights
        gap = (gap * (runs["standards"] > 0) / TYPICAL_RATE)[own["number"]]
        precision = (runs["standards"] / self._tube_variance + runs["bridges"]) * TYPICAL_RATE**2
        sd = self.v["plate_ct_sd"][own["target_id"]] * own["width"]
        return _shrunk(u, gap, precision[own["number"]], sd)

    def sample_log_rate(self, u: TensorVariable) -> Guided:
        # Student's tails are drawn in by a sinh, so that the sampler meets nearly normal ones.
        own, up = self.data["unknown"], pt.exp(0.4 * u)
        value, slope = _shrunk(
            (up - 1 / up) / 0.8, 0.0, own["leverage"], self.v["inhibition_sd"][own["target_id"]]
        )
        return value, slope + pt.log((up + 1 / up) / 2)

    def plate_effect(self, u: TensorVariable) -> Guided:
        return _shrunk(u, 0.0, 0.0, self.v["plate_sd"][self.data["digital_plate_run"]["target_id"]])

    def log_false_positive_rate(self, u: TensorVariable) -> Guided:
        return _root(
            u, self.data["blanked_target"]["guess"], self.data["blanked_target"]["variance"]
        )

    def _implied(self, dim: str) -> TensorVariable:
        """Return the log amounts that the wells imply. A detection is at least one molecule."""
        y = pick(PYTENSOR, self.y, self.data[dim]["guide_case"], -20.0)
        return pt.softplus(2 * y) / 2 + self.data[dim]["guide_gap"]

    def reference_amount(self, u: TensorVariable, dim: str = "reference_sample") -> Guided:
        return _root(u, self._implied(dim), self.data[dim]["guide_variance"])

    def log_amount(self, u: TensorVariable) -> Guided:
        return self.reference_amount(u, "free_sample")

    def quantity_given(self, u: TensorVariable) -> Guided:
        value, slope = self.log_amount(u)
        if self.data.hierarchy.per_scale:
            value -= pt.log(self.v["scale"])[self.data["free_sample"]["target_id"]]
        return value, slope

    def components(self, u: TensorVariable) -> Guided:
        samples, targets = self.data["studied_sample"], self.data["studied_target"]
        gaps = self._implied("studied_sample") - loading(self.v, samples)
        centre = pt.zeros_like(u)[samples["studied_target"]].inc(
            samples["guide_weights"] * gaps[:, None]
        )
        sd = pick(PYTENSOR, self.v.get("sample_sd"), targets["replicated_target"])
        return _affine(
            u, centre, ((sd**2 + targets["guide_variance"]) / targets["samples"])[:, None]
        )

    def _phase_rates(self, u: TensorVariable) -> Guided:
        """Guide each rate by least squares, given the boundaries and the rates before it.

        Along a dilution series, the log amount plus the sum of rate × cycles is constant. So a rate
        is known closely while dilutions cross in its phase, and otherwise from its prior alone.
        """
        tubes, phases = self.data["series_tube"], self.data.options.phases
        target, series = tubes["target_id"], tubes["series"]
        clock = fitted_clock(np.eye(phases), self.v["phase_lengths"][target, None], PYTENSOR)
        columns = pt.concatenate([clock(tubes["ct"][:, None]), tubes["amount"][:, None]], axis=1)
        columns -= pt.zeros_like(columns)[series].inc(tubes["share"][:, None] * columns)[series]
        weighted = columns * (tubes["weight"] * 0.01 / self._tube_variance.mean())[:, None]
        products = pt.zeros((self.lengths["target"], phases + 1, phases + 1))[target]
        prior = np.c_[np.eye(phases), np.full(phases, -PHASE_RATE)] / (PHASE_RATE * PHASE_RATE_SD)
        products = products.inc(weighted[:, :, None] * columns[:, None, :]) + prior.T @ prior
        # Gaussian elimination, from the last phase, leaves each equation free of the later rates.
        equations = {}
        for phase in reversed(range(phases)):
            row = equations[phase] = products[:, phase]
            products -= row[:, :, None] * row[:, None, :] / row[:, phase, None, None]
        found: list[Guided] = []
        for phase, row in sorted(equations.items()):
            known = row[:, -1] + sum(row[:, i] * pt.exp(each[0]) for i, each in enumerate(found))
            rate = 0.1 + pt.softplus(20 * (-known / row[:, phase] - 0.1)) / 20  # a smooth floor
            # In the logarithm, the prior's precision does not depend on the rate.
            precision = (row[:, phase] - prior[0, 0] ** 2) * rate**2 + PHASE_RATE_SD**-2
            found.append(_affine(u[:, phase], pt.log(rate), 1 / precision))
        return pt.stack([each[0] for each in found], axis=1), sum(each[1] for each in found)


_GUIDED = {name for name in vars(Guides) if not name.startswith("_")} - {"of"}
