"""A model's draws, together with what is needed to evaluate the model on them."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pcrbayes.design.indexing import Design
from pcrbayes.design.options import Options, check_between
from pcrbayes.design.other_products import CONTROL_ROLES
from pcrbayes.kernels.arrays import NUMPY
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution
from pcrbayes.shared_math.reactions import (
    ABSENT,
    faster,
    in_samples,
    take,
    where_possible,
    with_other_parameters,
)

# Values computed at once for each array of a chunk: 0.6 MB, which stays in the processor's cache.
_CHUNK = 75_000
# Where a changed model gave its wells other parameters than its usual variables imply, the fit
# keeps those for each well, under this prefix and the name of the `Reaction`'s field.
WELL_INPUT = "ct_input_"
_BY_TARGET = (
    "log_threshold", "rate", "phase_lengths", "dispersion", "noise", "detection_midpoint",
    "detection_slope", "stray_share", "failure_share", "crowding",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Posterior(Mapping[str, np.ndarray]):
    """Maps a variable's name to its draws, as an array of shape (entry, draw, any other dims).

    Where `pm.do` replaced a variable x by a function of x, PyMC names the result ``do_x``. That is
    what the rest of the model saw, and so it is what x maps to here.
    """

    design: Design
    dataset: xr.Dataset
    chosen: Any = field(default_factory=lambda: slice(None))
    _arrays: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            last = name
            while f"do_{last}" in self:
                last = f"do_{last}"
            values = self.dataset[last].to_numpy()
            values = values.reshape(-1, *values.shape[2:])[self.chosen].astype(float, copy=False)
            self._arrays[name] = np.swapaxes(values, 0, 1) if values.ndim > 1 else values[None]
        return self._arrays[name]

    def __contains__(self, name: object) -> bool:
        return name in self.dataset.data_vars

    def __iter__(self) -> Iterator[str]:
        return iter(map(str, self.dataset.data_vars))

    def __len__(self) -> int:
        return len(self.dataset.data_vars)

    @property
    def options(self) -> Options:
        return self.design.options

    @property
    def numbers(self) -> np.ndarray:
        """The chosen draws' positions among all, chain after chain."""
        return np.arange(self.dataset.sizes["chain"] * self.dataset.sizes["draw"])[self.chosen]

    @property
    def size(self) -> int:
        return len(self.numbers)

    def thin(self, most: int) -> Self:
        """Keep at most this many draws, evenly spaced."""
        if most >= self.size:
            return self
        return replace(self, chosen=self.numbers[np.arange(most) * self.size // most])

    def split(self, most: int) -> Iterator[Self]:
        """Go through all the draws of an unthinned posterior, this many at a time."""
        return (replace(self, chosen=slice(i, i + most)) for i in range(0, self.size, most))

    @property
    def has_well_effects(self) -> bool:
        """Whether the model gave its wells other parameters than their tubes have."""
        return any(name.startswith(WELL_INPUT) for name in self)

    def or_zero(self, name: str) -> np.ndarray:
        """Return a target's parameter, or zeros where the model has none."""
        return self[name] if name in self else np.zeros((len(self.design.targets), self.size))

    def by_target(self, name: str, otherwise: float) -> np.ndarray:
        """Return a parameter that only some targets have, with this value for the others."""
        values = np.full((len(self.design.targets), self.size), otherwise)
        if name in self:
            labels = self.dataset.indexes.get(self.dataset[name].dims[2])
            targets = pd.Index(self.design.targets.target)
            values[slice(None) if labels is None else targets.get_indexer(labels)] = self[name]
        return values

    @cached_property
    def assay(self) -> Reaction:
        """Each target's reaction on a typical plate, without any molecules."""
        assay = Reaction(None, **{name: self[name] for name in _BY_TARGET if name in self})
        others = {name: self.by_target(name, x) for name, x in ABSENT.items() if name in self}
        return with_other_parameters(NUMPY, assay, others)

    @property
    def distribution(self) -> WellDistribution:
        return self.design.distribution()

    def reaction(self, observations: pd.DataFrame) -> Reaction:
        """Return the parameters of these observations, each of shape (observation, draw)."""
        possible = (column(observations, name) for name in ("can_be_outlier", "can_fail"))
        return where_possible(self.well_reaction(observations), *possible)

    def well_reaction(self, wells: pd.DataFrame) -> Reaction:
        """Return the same, with the shares of outliers and failures that the targets have."""
        inputs = {
            name: self[WELL_INPUT + name][wells.well_id.to_numpy()]
            for name in Reaction._fields
            if WELL_INPUT + name in self
        }
        return self.tube_reaction(wells)._replace(**inputs)

    def tube_reaction(self, tubes: pd.DataFrame) -> Reaction:
        """Return the parameters for each row of a table that has `tube` and `target_id`."""
        reaction, tube = take(self.assay, tubes.target_id.to_numpy()), tubes.tube.to_numpy()
        if "tube_nonspecific_share" in self:
            reaction = reaction._replace(nonspecific_share=self["tube_nonspecific_share"][tube])
        if "tube_speed" in self:
            reaction = reaction._replace(rate=faster(reaction.rate, self["tube_speed"][tube]))
        if "tube_log_threshold" in self:
            reaction = reaction._replace(log_threshold=self["tube_log_threshold"][tube])
        if "log_molecules" in self:
            reaction = reaction._replace(log_molecules=self["log_molecules"][tube])
        if self.design.qpcr is None or not {"sample_delay", "artefact_ratio"} & set(self):
            return reaction
        is_sample = ~self.design.qpcr.tubes.role.isin(CONTROL_ROLES).to_numpy()[tube, None]
        delay = self.by_target("sample_delay", 0.0)[tubes.target_id]
        return in_samples(NUMPY, reaction, is_sample, delay)

    def chunks(self, table: pd.DataFrame, cost: int = 1) -> Iterator[pd.DataFrame]:
        """Cut a table so that `cost` values for each row and draw take little memory."""
        rows = max(_CHUNK // (self.size * cost), 1)
        return (table.iloc[start : start + rows] for start in range(0, len(table), rows))

    def by_chunk[T](
        self, function: Callable[[pd.DataFrame], T], table: pd.DataFrame, cost: int = 1
    ) -> list[T]:
        """Apply a function to each chunk. NumPy and the kernels let two threads work at once."""
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(function, self.chunks(table, cost)))


def design_for(design: Design, dataset: xr.Dataset) -> Design:
    """Return the design, with each qPCR well an observation of its own if the draws need that."""
    if design.qpcr is None or not any(str(name).startswith(WELL_INPUT) for name in dataset):
        return design
    return replace(design, qpcr=replace(design.qpcr, pooled=False))


def column(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column in the shape that broadcasts against draws."""
    return table[name].to_numpy()[:, None]


def outcomes(observations: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the kind, the Ct and the cycles, as a `WellDistribution` takes them."""
    return column(observations, "kind"), column(observations, "ct"), column(observations, "cycles")


def tail_points(prob: float) -> list[float]:
    check_between("prob", prob, 0, 1)
    return [0.5, (1 - prob) / 2, (1 + prob) / 2]


def intervals(draws: np.ndarray, prob: float) -> pd.DataFrame:
    """Return the median and the equal-tailed interval of each row of draws."""
    draws = np.atleast_2d(draws)
    # Interpolating next to an infinite draw would give NaN.
    method: Any = "linear" if np.isfinite(draws).all() else "nearest"
    values = np.quantile(draws, tail_points(prob), axis=-1, method=method)
    return pd.DataFrame(values.T, columns=["estimate", "lower", "upper"])
