"""A design as the tables of `kernels.quadrature`, and the vector of values that they point into."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from pcrbayes.design.hierarchy import Hierarchy, Levels
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.quadrature import entry, records
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE
from pcrbayes.shared_math.ct_likelihood import WellDistribution
from pcrbayes.shared_math.hierarchy import error_scales, log_concentration_to_lam, predicted
from pcrbayes.shared_math.reactions import reaction_of

# The vector starts with these. The last is the y of a partition that surely crosses in time.
CONSTANTS = np.array([0.0, 1.0, TYPICAL_RATE, -1e3])
_ZERO, _ONE, _TYPICAL, _IN_TIME = range(4)
# Then come those of these that a model has, along these dims.
PIECES = {
    **dict.fromkeys(["y", "case_rate", "yield_variance"], "case"),
    **dict.fromkeys(["late_y", "volume_shift"], "digital_well"),
    **dict.fromkeys(["spread", "preparation"], "tube"),
    **dict.fromkeys(["noise", "dispersion", "detection_midpoint", "detection_slope"], "target"),
    **dict.fromkeys(["stray_share", "failure_share", "false_positive_rate", "well_sd"], "target"),
    "crowding": "target",
    "log_scale": "calibrated_target",
    "log_amount": "free_sample",
    "reference_amount": "reference_sample",
    "predicted": "studied_sample",
    "sample_sd": "replicated_target",
}


def pieces(
    distribution: WellDistribution, variables: Mapping[str, Any], levels: Levels
) -> dict[str, Any]:
    """Return the values, by name and in order. What `variables` lacks will be integrated out."""
    found, xp = dict(variables), distribution.backend.xp
    if "case" in levels:
        observations = levels["case"]
        reaction = reaction_of(variables, observations)
        z = distribution.clock(reaction)(observations["ct"])
        found["y"] = reaction.log_threshold - z
        found["case_rate"] = distribution.clock(reaction).rate_at(observations["ct"])
        if distribution.likelihood == "paper":
            # The paper's law is the noisy one with φ = 1 − N/x and no noise, to first order in N/x.
            found["yield_variance"] = -xp.expm1(-z)
    if "tube" in levels and "preparation_sd" in variables:
        found["spread"] = error_scales(variables, levels["tube"])
    if "digital_well" in levels:
        wells = levels["digital_well"]
        shift = log_concentration_to_lam(distribution.backend, variables, wells)
        found["volume_shift"] = shift + variables.get("well_effect", 0.0)
        if "case" not in levels and "rate" in variables:
            rate, threshold = (
                variables[name][wells["target_id"]] for name in ("rate", "log_threshold")
            )
            found["late_y"] = threshold - rate * wells["cycles"]
    if "components" in variables:
        found["predicted"] = predicted(distribution.backend, variables, levels)
    for given, sd in (
        ("well_effect", "well_sd"),
        ("sample_effect", "sample_sd"),
        ("preparation", "spread"),
    ):
        if given in variables:
            found.pop(sd, None)
    return {name: found[name] for name in PIECES if name in found}


class Nesting(NamedTuple):
    """The packed `tables`, and what their rows stand for.

    Tubes are numbered with the digital wells after those of qPCR. The error of one that is `lone`
    is left out of the integral: under a flat prior it can be drawn afterwards, from its own.
    """

    tables: np.ndarray
    sample: np.ndarray
    tube: np.ndarray
    lone: np.ndarray


class _Part(NamedTuple):
    """The tables of one method, with each tube's sample, and each case's tube and order in it."""

    tubes: np.ndarray
    observations: np.ndarray
    sample: np.ndarray
    tube: np.ndarray
    order: np.ndarray


class _Positions:
    def __init__(self, hierarchy: Hierarchy, names: Collection[str]) -> None:
        self.starts, self.size = {}, len(CONSTANTS)
        for name in names:
            self.starts[name] = self.size
            self.size += hierarchy.size(PIECES[name])

    def __call__(self, name: str, entries: Any, otherwise: Any = _ZERO) -> np.ndarray:
        """Return where some entries of a piece are, or `otherwise` for −1 and for one not there."""
        start = self.starts.get(name, 0)
        return np.where((np.asarray(entries) >= 0) & (start > 0), start + entries, otherwise)


def nest(hierarchy: Hierarchy, names: Collection[str]) -> Nesting:
    """Return the tables for the `pieces` of these names. Empty samples are not in them."""
    at, levels = _Positions(hierarchy, names), hierarchy.levels
    parts = [make(hierarchy, at) for dim, make in _PARTS.items() if dim in levels]
    tubes, observations, owner, case_tube, order = map(np.concatenate, zip(*parts, strict=True))
    case_tube[len(parts[0].observations) :] += len(parts[0].tubes)
    samples = _sample_table(hierarchy, at)

    # Given its amount, a sample's tubes are independent, and each can have a lattice of its own.
    known = (samples["width"] == 0) & (samples["sd"] == _ZERO)
    used = np.flatnonzero(levels["target_sample"]["empty"][owner] == 0)
    used = used[np.argsort(owner[used], kind="stable")]
    first = np.flatnonzero((np.diff(owner[used], prepend=-1) > 0) | known[owner[used]])
    sample, tubes = owner[used][first], tubes[used]
    samples = samples[sample]
    samples["first"], samples["last"] = first, np.r_[first[1:], len(used)][: len(first)]
    lone = np.zeros(len(used), dtype=bool)
    lone[first] = (samples["last"] - first == 1) & (samples["width"] > 0)
    tubes["error"][lone] = _ZERO

    rank = np.full(len(owner), -1)
    rank[used] = np.arange(len(used))
    chosen = np.lexsort((order, rank[case_tube]))
    chosen = chosen[rank[case_tube[chosen]] >= 0]
    ends = np.searchsorted(rank[case_tube[chosen]], np.arange(len(used) + 1))
    tubes["first"], tubes["last"] = ends[:-1], ends[1:]
    return Nesting(entry.pack(samples, tubes, observations[chosen], at.size), sample, used, lone)


def _table(dtype: np.dtype, size: int, **columns: Any) -> np.ndarray:
    table = np.zeros(size, dtype)
    for name, values in columns.items():
        table[name] = values
    return table


def _sample_table(hierarchy: Hierarchy, at: _Positions) -> np.ndarray:
    levels = hierarchy.levels
    own, free = levels["target_sample"], levels["free_sample"]
    # A sample has at most one of these, and the position of each other is zero.
    centre = at("log_scale", own["calibrated_target"]) + at("log_amount", own["free_sample"])
    centre += at("reference_amount", own["reference_sample"])
    centre += at("predicted", own["studied_sample"])
    samples = _table(records.SAMPLE, len(centre), centre=centre, shift=own["shift"], rate=_TYPICAL)
    scatter = at("sample_sd", levels["studied_sample"]["replicated_target"])
    samples["sd"][own["studied_sample"] >= 0] = scatter
    if "log_amount" not in at.starts:
        for name in ("start", "width", "depth"):
            samples[name][own["free_sample"] >= 0] = free[name]
        samples["rate"][own["free_sample"] >= 0] = at("case_rate", free["case"], _TYPICAL)
    return samples


def _timed(hierarchy: Hierarchy, at: _Positions, tubes: np.ndarray, dim: str) -> _Part:
    """Complete some tubes with the law of their Cts, and return them with their cases."""
    own, target = hierarchy.levels["case"], hierarchy.levels[dim]["target_id"]
    options = hierarchy.options
    number, kind, share = np.arange(len(own["ct"])), own["kind"], own["ct"] / own["cycles"]
    anywhere = np.select(
        [kind == OBSERVED, kind == RIGHT_CENSORED], [1 / own["cycles"], 1 - share], share
    )
    observations = _table(
        records.OBSERVATION, len(number), kind=kind, y=at("y", number), rate=at("case_rate", number),
        count=own["count"], can_be_outlier=own["can_be_outlier"], anywhere=np.clip(anywhere, 0, 1),
    )  # fmt: skip
    some = np.unique(own["tube"], return_index=True)[1]
    normal, fixed = options.likelihood == "normal", options.start == "fixed"
    tubes["family"] = records.NORMAL if normal else records.FIXED if fixed else records.POISSON
    tubes["can_fail"] = own["can_fail"][some]
    tubes["shape"] = (
        at("dispersion", target) + at("detection_midpoint", target) + at("yield_variance", some)
    )
    tubes["noise"] = at("noise", target)
    tubes["slope"] = at("detection_slope", target) + at("crowding", target)
    tubes["outlier"], tubes["failure"] = at("stray_share", target), at("failure_share", target)
    return _Part(tubes, observations, hierarchy.levels[dim]["sample_id"], own["tube"], own["ct"])


def _qpcr(hierarchy: Hierarchy, at: _Positions) -> _Part:
    own = hierarchy.levels["tube"]
    number = np.arange(len(own["spread"]))
    tubes = _table(
        records.TUBE, len(number), log_volume=own["log_volume"], offset=at("preparation", number),
        error=at("spread", number),
    )  # fmt: skip
    return _timed(hierarchy, at, tubes, "tube")


def _digital(hierarchy: Hierarchy, at: _Positions) -> _Part:
    own = hierarchy.levels["digital_well"]
    number, target = np.arange(len(own["positives"])), own["target_id"]
    tubes = _table(
        records.TUBE, len(number), log_volume=own["log_volume"], offset=at("volume_shift", number),
        error=at("well_sd", np.where(own["filled"], target, -1)),
        background=at("false_positive_rate", target), partitions=1, shape=_ONE,
    )  # fmt: skip
    if hierarchy.design.kind == "partitions":
        return _timed(hierarchy, at, tubes, "digital_well")
    # A count is two cases: the partitions that have crossed, and those that have not.
    count = np.r_[own["positives"], own["partitions"] - own["positives"]]
    kind = np.repeat([LEFT_CENSORED, RIGHT_CENSORED], len(number))[count > 0]
    tube, count = np.tile(number, 2)[count > 0], count[count > 0]
    y = at("late_y", tube, _IN_TIME)
    observations = _table(records.OBSERVATION, len(tube), kind=kind, y=y, rate=_ONE, count=count)
    return _Part(tubes, observations, own["sample_id"], tube, kind)


_PARTS = {"tube": _qpcr, "digital_well": _digital}
