"""What every part of a model is built from."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.hierarchy import Hierarchy


class Level(Mapping[str, TensorVariable]):
    """A level's columns, each made into a tensor when it is first used."""

    def __init__(self, dim: str, columns: Mapping[str, np.ndarray], make: Callable) -> None:
        self.dim, self.columns, self.make = dim, columns, make
        self.made: dict[str, TensorVariable] = {}

    def __getitem__(self, name: str) -> TensorVariable:
        if name not in self.made:
            self.made[name] = self.make(self.columns[name], name=f"{self.dim}.{name}")
        return self.made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)


class Data(dict[str, Level]):
    """A hierarchy's levels, as tensors.

    If `shared` they are held outside the graph, so that it can serve each target apart. A model
    for PyMC needs constants, or posterior prediction would take them for data that have changed.
    """

    def __init__(self, hierarchy: Hierarchy, *, shared: bool = False) -> None:
        make = pytensor.shared if shared else pt.constant
        super().__init__({dim: Level(dim, level, make) for dim, level in hierarchy.levels.items()})
        self.hierarchy, self.options = hierarchy, hierarchy.options

    def has(self, dim: str) -> bool:
        return dim in self and self.hierarchy.size(dim) > 0

    def dims(self, *names: str) -> tuple[str, ...]:
        """Give the model these dims, and return them."""
        model = pm.modelcontext(None)
        for name in names:
            if name not in model.coords:
                model.add_coord(name, self.hierarchy.labels(name))
        return names


def variables() -> Mapping[str, Any]:
    """Return the variables of the model that is being built."""
    return pm.modelcontext(None).named_vars
