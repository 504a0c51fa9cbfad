"""Summaries of each well's peers: the wells of its target on its plate."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Groups:
    """A partition of wells. Each summary comes back with one value for each well."""

    index: NDArray[np.intp]

    @classmethod
    def from_labels(cls, labels: NDArray) -> Self:
        return cls(np.unique(labels, return_inverse=True)[1])

    @property
    def size(self) -> NDArray[np.intp]:
        return np.bincount(self.index)[self.index]

    def count(self, among: Mask) -> Floats:
        """Count the chosen wells of each well's group."""
        return np.bincount(self.index, among)[self.index].astype(float)

    def quantile(self, values: Floats, among: Mask, level: float = 0.5) -> Floats:
        """Return a quantile of the chosen wells of each well's group, or NaN if it has none."""
        index, chosen = self.index[among], values[among]
        ordered = np.append(chosen[np.lexsort((chosen, index))], np.nan)
        sizes = np.bincount(index, minlength=len(self.index))
        place = np.where(sizes > 0, np.cumsum(sizes) - sizes + level * (sizes - 1), len(chosen))
        below, above = ordered[np.floor(place).astype(int)], ordered[np.ceil(place).astype(int)]
        return (below + place % 1 * (above - below))[self.index]
