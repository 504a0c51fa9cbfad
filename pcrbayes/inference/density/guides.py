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
from pcrbayes.models.assay import PHASE_RATE, PHASE_RATE_SD, RATE_SCALE, SCALE_SD
from pcrbayes.models.parts import Data
from pcrbayes.models.priors import LOG_NORMAL
from pcrbayes.models.samples import PREPARATION_RATIO_SCALE
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE
from pcrbayes.shared_math.ct_likelihood import fitted_clock, usual_rate
from pcrbayes.shared_math.hierarchy import loading, pick

# A variable's value, and the log of its derivative in the sampler's coordinate.
type Guided = tuple[TensorVariable, TensorVariable]

# Replicates that disagree may have few molecules, much noise or many strays. Each explanation can
# be a peak of its own, so the search for the highest starts from these coordinates too.
OTHER_STARTS = (
    {"single_copy_ct": -4.0, "ct_sd": -1.0, "dispersion": 1.5},
    {"single_copy_ct": 2.0, "ct_sd": 2.0},
    {"ct_sd": -1.0, "stray_share_log_odds": 3.5},
)
# A law with no free noise can instead widen its Cts by a low rate, which the tubes' errors undo.
SLOW_START = {"log_rate": -8.0, "standard_preparation_sd": 4.0}
_RATE_PRECISION = 0.5 / RATE_SCALE**2
_CT_SD = LOG_NORMAL["ct_sd"][0]


def _affine(u: TensorVariable, centre: Any, variance: Any) -> Guided:
    return centre + pt.sqrt(variance) * u, pt.log(variance) / 2 + pt.zeros_like(u)


def _root(u: TensorVariable, centre: Any, variance: Any) -> Guided:
    """For the log of a count's mean, whose square root is nearly normal."""
    half = pt.sqrt(variance) / 2
    root = pt.softplus(1 / half + u)
    return centre + 2 * pt.log(half * root), -pt.softplus(-1 / half - u) - pt.log(root / 2)


def _tailed(u: TensorVariable) -> Guided:
    """For Student's t, whose tails a sinh draws in until they are nearly normal."""
    up = pt.exp(0.4 * u)
    return (up - 1 / up) / 0.8, pt.log((up + 1 / up) / 2)


def _shrunk(u: TensorVariable, estimate: Any, precision: Any, sd: Any) -> Guided:
    """For an effect with a prior about zero, and an `estimate` of its own."""
    variance = 1 / (1 / sd**2 + precision)
    return _affine(u, variance * precision * estimate, variance)


class Guides:
    """Each public method is the guide of the variable that has its name."""

    def __init__(
        self,
        variables: Mapping[str, Any],
        coordinates: Mapping[str, Any],
        data: Data,
        lengths: Mapping[str, Any],
        y: Any,
    ) -> None:
        """`lengths` are those of the dims, and `y` the log amount that each case's Ct implies."""
        self.v, self.u, self.data, self.lengths, self.y = variables, coordinates, data, lengths, y
        options = data.options
        self.scattered = (
            "tube" in data
            and (options.likelihood, options.start) == ("noisy", "poisson")
            and {"single_copy_ct", "ct_sd"} <= coordinates.keys()
        )

    def of(self, name: str, logged: bool) -> Callable[[TensorVariable], Guided] | None:
        """Return a variable's guide, if it has one. `logged` says that its log is sampled."""
        idle = {"log_rate": "tube" not in self.data, "ct_sd": not self.scattered}.get(name)
        if idle or name not in _GUIDED or logged != (name in ("quantity_given", "ct_sd")):
            return None
        return getattr(self, name)

    def _by_target(self, dim: str, values: Any) -> TensorVariable:
        return pt.zeros((self.lengths["target"],))[self.data[dim]["target_id"]].inc(values)

    def _mean(self, dim: str, values: Any, weights: Any) -> TensorVariable:
        """Return each target's weighted mean, or zero where it has no weight."""
        return self._by_target(dim, values * weights) / (self._by_target(dim, weights) + 1e-9)

    def _of_runs(self, name: str, dim: str) -> Any:
        """Return each run's entry of a plates' effect along `dim`, or zero if it has none."""
        return pick(PYTENSOR, self.v.get(name), self.data["run"][dim])

    def _siblings(
        self, dim: str, u: Any, estimate: Any, precision: Any, sd: Any, known: Any
    ) -> Guided:
        """For effects whose estimates also hold their target's level, of prior precision `known`.

        The data fix their differences, and the prior alone their mean. Given the effects, the level
        is then known as well at any `sd`.
        """
        target = self.data[dim]["target_id"]
        variance = 1 / (1 / sd**2 + precision)
        trust = variance * precision
        weight, common = trust / sd**2, pt.sqrt(variance) * precision
        length = self._by_target(dim, common**2) + 1e-9
        growth = pt.sqrt(1 + length / (self._by_target(dim, weight) + known))
        u += common * ((growth - 1) * self._by_target(dim, common * u) / length)[target]
        gaps = estimate - self._mean(dim, estimate, weight)[target]
        value, slope = _affine(u, trust * gaps, variance)
        return value, slope.sum() + pt.log(growth).sum()

    @cached_property
    def _tube_variance(self) -> Any:
        sd = self.v.get("standard_preparation_sd", self.v.get("preparation_sd"))
        return 0.004 + (0.0 if sd is None else sd[self.data["run"]["target_id"]] ** 2)

    @cached_property
    def _heights(self) -> TensorVariable:
        """The log scale that each run's standards imply, were its plate not shifted."""
        tubes, runs = self.data["standard_tube"], self.data["run"]
        target = tubes["target_id"]
        lengths = self.v["phase_lengths"][target] if "phase_lengths" in self.v else None
        clock = fitted_clock(self.v["rate"][target], lengths, PYTENSOR)
        implied = (self.v["log_threshold"][target] - clock(tubes["ct"])) * tubes["weight"]
        zeros = pt.zeros_like(runs["standards"])[tubes["run"]]
        speed = pt.exp(self._of_runs("plate_log_rate", "sloped_run"))
        return speed * zeros.inc(implied) - zeros.inc(tubes["amount"] * tubes["weight"])

    @cached_property
    def _slope_precision(self) -> TensorVariable:
        return self.data["run"]["leverage"] / self._tube_variance

    @cached_property
    def _height_precision(self) -> TensorVariable:
        return self.data["run"]["standards"] / self._tube_variance

    def plate_log_rate(self, u: TensorVariable) -> Guided:
        own = self.data["sloped_run"]
        estimate = self.data["run"]["log_rate"][own["run"]]
        precision = self._slope_precision[own["run"]]
        sd = self.v["plate_rate_sd"][own["target_id"]]
        return self._siblings("sloped_run", u, estimate, precision, sd, _RATE_PRECISION)

    def log_rate(self, u: TensorVariable) -> Guided:
        if u.ndim > 1:
            return self._phase_rates(u)
        runs, precision = self.data["run"], self._slope_precision
        gaps = runs["log_rate"] - log(TYPICAL_RATE) - self._of_runs("plate_log_rate", "sloped_run")
        variance = 1 / (self._by_target("run", precision) + _RATE_PRECISION)
        centre = log(TYPICAL_RATE) + variance * self._by_target("run", precision * gaps)
        return _affine(u, centre, variance)

    def plate_ct_shift(self, u: TensorVariable) -> Guided:
        runs, own = self.data["run"], self.data["shifted_run"]
        precision = (self._height_precision + runs["bridges"])[own["run"]] * TYPICAL_RATE**2
        turn = pick(PYTENSOR, self.v.get("plate_log_rate"), runs["sloped_run"][own["run"]])
        estimate = runs["delay"][own["run"]] + turn * runs["lever"][own["run"]]
        sd = self.v["plate_ct_sd"][own["target_id"]] * own["width"]
        # Without standards there is no level to share: the first plate has no shift.
        known = 0.1 + 1e6 * (self.data["target"]["calibrated_target"] < 0)
        return self._siblings("shifted_run", u, estimate, precision, sd, known)

    def well_ct_shift(self, u: TensorVariable) -> Guided:
        own = self.data["delayed_well"]
        sd = self.v["well_ct_sd"][own["target_id"]]
        return self._siblings("delayed_well", u, own["delay"], own["precision"], sd, 0.1)

    @cached_property
    def _counting_odds(self) -> TensorVariable:
        """The log of counting's variance over the noise's, at each of a target's `scatter_cts`.

        Either can explain the scatter of replicates, so the posterior of the single-copy Ct and
        the noise is shaped like an L. In these odds and the total scatter, it is straight.
        """
        own = self.data["target"]
        ahead = TYPICAL_RATE * (own["single_copy_guess"][:, None] - own["scatter_cts"])
        return -ahead - 2 * log(TYPICAL_RATE * _CT_SD) - self.u["single_copy_ct"][:, None]

    def ct_sd(self, u: TensorVariable) -> Guided:
        excess = pt.softplus(self._counting_odds).sum(axis=1) / 8
        return log(_CT_SD) + u - excess * self.data["target"]["scatter_trust"], pt.zeros(())

    def single_copy_ct(self, u: TensorVariable) -> Guided:
        """Wells of one molecule show this with the mean shift of their plates or panels in it."""
        centre = self.data["target"]["single_copy_guess"]
        if "well_ct_shift" in self.v:
            weights = self.data["delayed_well"]["precision"]
            centre -= self._mean("delayed_well", self.v["well_ct_shift"], weights)
        if "plate_ct_shift" in self.v:
            shifts = self._of_runs("plate_ct_shift", "shifted_run")
            centre -= self._mean("run", shifts, self.data["run"]["sparse"])
        if not self.scattered:
            return centre + u, pt.zeros(())
        own, rate = self.data["target"], self._usual_rate
        ahead = pt.log1p(self.v["dispersion"]) - 2 * pt.log(rate * self.v["ct_sd"])
        ahead -= self._counting_odds[:, 2]
        value = centre - own["single_copy_guess"] + own["scatter_cts"][:, 2] + ahead / rate
        return value, -pt.log(rate)

    @cached_property
    def _usual_rate(self) -> TensorVariable:
        return usual_rate(fitted_clock(self.v["rate"], self.v.get("phase_lengths"), PYTENSOR))

    def log_scale(self, u: TensorVariable) -> Guided:
        runs, precision, rate = self.data["run"], self._height_precision, self._usual_rate
        shift = self._of_runs("plate_ct_shift", "shifted_run") * rate[runs["target_id"]]
        variance = 1 / (self._by_target("run", precision) + SCALE_SD**-2)
        centre = self._mean("run", self._heights + shift, runs["standards"])
        target = self.data["calibrated_target"]["target_id"]
        return _affine(u, centre[target], variance[target])

    def sample_log_rate(self, u: TensorVariable) -> Guided:
        own, (tailed, stretch) = self.data["unknown"], _tailed(u)
        sd = self.v["inhibition_sd"][own["target_id"]]
        value, slope = _shrunk(tailed, 0.0, own["leverage"], sd)
        return value, slope + stretch

    def preparation_log_ratio(self, u: TensorVariable) -> Guided:
        tailed, stretch = _tailed(u)
        return PREPARATION_RATIO_SCALE * tailed, stretch + log(PREPARATION_RATIO_SCALE)

    def plate_effect(self, u: TensorVariable) -> Guided:
        return _shrunk(u, 0.0, 0.0, self.v["plate_sd"][self.data["digital_plate_run"]["target_id"]])

    def log_false_positive_rate(self, u: TensorVariable) -> Guided:
        own = self.data["blanked_target"]
        return _root(u, own["guess"], own["variance"])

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
        weighted = samples["guide_weights"] * gaps[:, None]
        centre = pt.zeros_like(u)[samples["studied_target"]].inc(weighted)
        sd = pick(PYTENSOR, self.v.get("sample_sd"), targets["replicated_target"])
        variance = (sd**2 + targets["guide_variance"]) / targets["samples"]
        return _affine(u, centre, variance[:, None])

    def _phase_rates(self, u: TensorVariable) -> Guided:
        """Guide each rate by least squares, given the boundaries and the rates before it.

        Along a dilution series, the log amount plus the sum of rate × cycles is constant. So a rate
        is known closely while dilutions cross in its phase, and otherwise from its prior alone.
        """
        tubes, phases = self.data["series_tube"], self.data.options.phases
        target, series = tubes["target_id"], tubes["series_tube"]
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
