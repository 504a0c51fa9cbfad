"""The likelihood of wells, as the records that `pcrbayes.kernels.quadrature` integrates.

The records hold each parameter as a position in a vector of values. `place` puts an array of values
in that vector, and returns their positions.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.quadrature import records
from pcrbayes.kernels.quadrature.tables import ONE, ZERO, table
from pcrbayes.shared_math.ct_likelihood import OTHER_PRODUCTS, Reaction, WellDistribution

type Place = Callable[[Any], np.ndarray]

# A value of y = ln x − z at which every occupied partition has crossed the threshold.
IN_TIME = -1e3


def ct_records(
    distribution: WellDistribution,
    reaction: Reaction,
    ct: Any,
    observations: pd.DataFrame,
    place: Place,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the records of the tubes, without their amounts and errors, and of the observations.

    `observations` has the columns of `Measurements.observations`, with its tubes numbered from 0.
    `reaction` has an entry for each of them, and `ct` is their Ct in a shape that suits it.
    """
    clock, first = distribution.clock(reaction), np.unique(observations.tube, return_index=True)[1]
    kind, elapsed = observations.kind, observations.ct / observations.cycles
    uniform = np.select(
        [kind == OBSERVED, kind == RIGHT_CENSORED], [1 / observations.cycles, 1 - elapsed], elapsed
    )
    z = clock(ct)
    observed = table(
        records.OBSERVATION,
        len(observations),
        y=place(reaction.log_threshold - z),
        rate=place(clock.rate_at(ct)),
        anywhere=np.clip(uniform, 0, 1),
        **observations[["kind", "count", "can_be_outlier"]],
    )

    def by_tube(values: Any) -> Any:
        return place(values[first]) if hasattr(values, "ndim") else ZERO

    if distribution.likelihood == "normal":
        family, shape, slope = records.NORMAL, reaction.detection_midpoint, reaction.detection_slope
    else:
        family = records.FIXED if distribution.start == "fixed" else records.POISSON
        shape, slope = reaction.dispersion, reaction.crowding
    if distribution.likelihood == "paper":
        # To first order in N/x, the paper's distribution is the noisy one with φ = 1 − N/x, s = 0.
        shape = -distribution.backend.xp.expm1(-z)
    other = [by_tube(getattr(reaction, name)) for name in OTHER_PRODUCTS]
    tubes = table(
        records.TUBE,
        len(first),
        family=family,
        partitions=distribution.partitions,
        noise=by_tube(reaction.noise),
        shape=by_tube(shape),
        slope=by_tube(slope),
        outlier=by_tube(reaction.stray_share),
        failure=by_tube(reaction.failure_share),
        can_fail=observations.can_fail.to_numpy()[first],
        other=np.stack(np.broadcast_arrays(*other), axis=-1),
    )
    return tubes, observed


def count_records(
    positives: np.ndarray, partitions: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the same for digital wells, each of which is a tube, and each observation's well.

    A count is two censored observations: of the partitions that crossed the threshold by the end of
    the run, and of those that did not. `y` has the position of ln x − z at that time.
    """
    count = np.r_[positives, partitions - positives]
    kind = np.repeat([LEFT_CENSORED, RIGHT_CENSORED], len(y))[count > 0]
    well = np.tile(np.arange(len(y)), 2)[count > 0]
    observed = table(
        records.OBSERVATION, len(well), kind=kind, y=y[well], rate=ONE, count=count[count > 0]
    )
    return table(records.TUBE, len(y), partitions=1, shape=ONE), observed, well
