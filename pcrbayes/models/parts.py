"""Small tools that every part of a model uses."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pcrbayes.design.indexing import labels
from pcrbayes.distributions.guided import Guide, Guided
from pcrbayes.laws.wells import ERROR_TAILS


def data(values: ArrayLike) -> TensorVariable:
    """Hold values outside the graph, so that its compiled code serves any other plate."""
    array = np.array(values)
    return pytensor.shared(array.astype(np.int64 if array.dtype.kind in "iu" else np.float64))


def index(values: ArrayLike) -> TensorVariable:
    return data(np.asarray(values, dtype=np.int64))


def sum_by(group: TensorVariable, dim: str, values: TensorVariable) -> TensorVariable:
    """Sum `values` into the entries of `dim` that `group` names."""
    return pt.zeros((pm.modelcontext(None).dim_lengths[dim],))[group].inc(values)


def spread_over(dim: str, positions: ArrayLike, values: TensorVariable) -> TensorVariable:
    """Return zeros along `dim`, with `values` at `positions`."""
    return sum_by(index(positions), dim, values)


def add_dim(name: str, *columns: Any) -> str:
    pm.modelcontext(None).add_coord(name, labels(*columns))
    return name


class Evidence(NamedTuple):
    """A rough reading of some quantities. It guides the sampler, and is in no density."""

    estimate: Any
    precision: Any

    def widen(self, variance: Any) -> "Evidence":
        """Return the evidence on a parent, from which these quantities scatter by `variance`."""
        return Evidence(self.estimate, self.precision / (1 + self.precision * variance))

    def shift(self, offset: Any) -> "Evidence":
        return Evidence(self.estimate + offset, self.precision)

    def at(self, positions: Any) -> "Evidence":
        return Evidence(self.estimate[positions], self.precision[positions])

    def pool(self, group: TensorVariable, dim: str) -> "Evidence":
        """Return the weighted mean for each entry of `dim`; 0 where there is no evidence."""
        precision = sum_by(group, dim, self.precision)
        return Evidence(
            sum_by(group, dim, self.precision * self.estimate) / (precision + 1e-9), precision
        )

    def guide(self, mean: Any, variance: Any, **shape: Any) -> Guide:
        """Combine with a normal prior."""
        posterior = 1 / (1 / variance + self.precision)
        centre = mean + posterior * self.precision * (self.estimate - mean)
        return Guide(centre, pt.sqrt(posterior), **shape)


def normal_effect(name: str, sd: TensorVariable, evidence: Evidence, dims: str) -> TensorVariable:
    """A partly pooled effect."""
    return Guided(name, pm.Normal.dist(0, sd), evidence.guide(0, sd**2), dims=dims)


def heavy_effect(name: str, sd: TensorVariable, evidence: Evidence, dims: str) -> TensorVariable:
    """A partly pooled effect with Student's tails, in which `sd` is the scale."""
    # Far from zero such a prior gives way, as a normal one with a larger variance would.
    first = evidence.guide(0, sd**2).centre
    guide = evidence.guide(0, sd**2 + first**2 / ERROR_TAILS, tails=0.3)
    return Guided(name, pm.StudentT.dist(ERROR_TAILS, mu=0, sigma=sd), guide, dims=dims)
