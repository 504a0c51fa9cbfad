"""The quadrature's input as three tables, and the calls that Python makes on them."""

import ctypes
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pcrbayes.kernels.quadrature import entry

# Every vector of values begins with these two, so that an unused parameter can point at zero.
ZERO, ONE = 0, 1
# The fields of each table that hold a position in the vector of values.
_PARAMETERS = (
    ("centre", "sd", "rate"),
    ("offset", "error", "noise", "shape", "slope", "outlier", "failure", "background"),
    ("y", "rate"),
)
# The values that one thread holds at once while it draws: 16 MB.
_CHUNK = 2_000_000


def table(record: np.dtype, size: int, **columns: Any) -> np.ndarray:
    """Return `size` records with these columns, and with zero in every other field."""
    records = np.zeros(size, record)
    for name, values in columns.items():
        records[name] = values
    return records


def _ranges(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Concatenate ``range(first[i], last[i])`` over i."""
    sizes = last - first
    return np.repeat(first - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def _owning(parents: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return a copy of `parents` in which they own consecutive runs of children of these sizes."""
    parents = parents.copy()
    parents["last"] = np.cumsum(sizes)
    parents["first"] = parents["last"] - sizes
    return parents


@dataclass(frozen=True, eq=False)
class Integral:
    """Samples, their tubes, and the tubes' distinct observations, as the records of `records`.

    Each sample owns the tubes from its `first` to its `last`, and each tube its observations
    likewise. The parameters are positions in a vector of values that is given with each call.
    """

    samples: np.ndarray
    tubes: np.ndarray
    observations: np.ndarray

    @classmethod
    def nested(
        cls,
        samples: np.ndarray,
        tubes: np.ndarray,
        observations: np.ndarray,
        sample_of_tube: np.ndarray,
        tube_of_observation: np.ndarray,
    ) -> Self:
        """Nest the tables. The tubes must be in the order of their samples.

        A tube's observations keep their order, which must be that of their Cts.
        """
        return cls(
            _owning(samples, np.bincount(sample_of_tube, minlength=len(samples))),
            _owning(tubes, np.bincount(tube_of_observation, minlength=len(tubes))),
            observations[np.argsort(tube_of_observation, kind="stable")],
        )

    @property
    def sample_of_tube(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.samples)), self.samples["last"] - self.samples["first"])

    @property
    def tube_of_observation(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.tubes)), self.tubes["last"] - self.tubes["first"])

    def _columns(self) -> Iterator[tuple[int, np.ndarray]]:
        tables = self.samples, self.tubes, self.observations
        for level, (records, names) in enumerate(zip(tables, _PARAMETERS, strict=True)):
            yield from ((level, records[name]) for name in names)
        yield from ((1, column) for column in self.tubes["other"].T)

    def parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """Return every use of a parameter: the sample that uses it, and its position."""
        of_tube = self.sample_of_tube
        owners = np.arange(len(self.samples)), of_tube, of_tube[self.tube_of_observation]
        uses = [(owners[level], column) for level, column in self._columns()]
        samples, positions = map(np.concatenate, zip(*uses, strict=True))
        return samples, positions

    def moved(self, new_positions: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Return the same integral over another vector, in which the parameters have moved."""
        copy = type(self)(self.samples.copy(), self.tubes.copy(), self.observations.copy())
        columns = [column for _, column in copy._columns()]
        ends = np.cumsum([len(column) for column in columns])
        positions = np.split(new_positions(np.concatenate(columns)), ends[:-1])
        for column, new in zip(columns, positions, strict=True):
            column[:] = new
        return copy

    def compact(self) -> tuple[Self, np.ndarray]:
        """Return the integral over a vector of just the values that it uses, and their places."""
        used = np.union1d([ZERO, ONE], self.parameters()[1])
        return self.moved(used.searchsorted), used

    def select(self, chosen: np.ndarray) -> Self:
        """Return the integral of some of the samples."""
        samples = self.samples[chosen]
        tubes = self.tubes[_ranges(samples["first"], samples["last"])]
        return type(self)(
            _owning(samples, samples["last"] - samples["first"]),
            _owning(tubes, tubes["last"] - tubes["first"]),
            self.observations[_ranges(tubes["first"], tubes["last"])],
        )

    @cached_property
    def size(self) -> int:
        """The length of the vector of values."""
        return int(self.parameters()[1].max(initial=ONE)) + 1

    @cached_property
    def packed(self) -> np.ndarray:
        """The tables as the one array of words that the C function reads."""
        tables = self.samples, self.tubes, self.observations
        first, last = self.samples["first"], self.samples["last"]
        observed = self.tubes["last"][last - 1] - self.tubes["first"][first]
        head = [
            *map(len, tables),
            self.size,
            (last - first).max(initial=0),
            observed.max(initial=0),
        ]
        return np.concatenate([head, *(records.view(np.int64) for records in tables)])

    def _call(self, values: np.ndarray, out: np.ndarray, task: int) -> float:
        values = np.ascontiguousarray(values, dtype=float)
        if values.ndim != 1 or len(values) < self.size:
            raise ValueError(f"The integral needs {self.size} values, not {values.shape}.")
        # Two threads may both compute `packed`, of which only one is kept. This list keeps the
        # other alive while the C function reads it.
        arrays = [self.packed, values, out]
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
        return entry.compiled().ctypes(*pointers, task)

    def log_likelihood(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the samples' marginal log likelihood, and its gradient in the values."""
        gradient = np.zeros(len(values))
        return self._call(values, gradient, entry.GRADIENT), gradient

    def log_likelihoods(self, values: np.ndarray) -> np.ndarray:
        """Return each sample's marginal log likelihood."""
        out = np.zeros(len(self.samples) + len(self.tubes))
        self._call(values, out, entry.EACH)
        return out[: len(self.samples)]

    def draw(
        self,
        values_at: Callable[[slice], np.ndarray],
        count: int,
        rng: np.random.Generator,
        threads: int = 1,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draw from the conditional posterior, once for each of `count` vectors of values.

        Parameters
        ----------
        values_at
            Returns some of those vectors, as rows.

        Returns
        -------
        amounts, errors
            Each sample's log amount and each tube's error, of shape (entry, draw).
        truncated
            For each draw, the number of samples whose grid was cut short.
        """
        drawn = stratified_uniform(rng, len(self.samples) + len(self.tubes), count).T.copy()
        truncated = np.zeros(count)
        step = max(min(_CHUNK // self.size, -(-count // threads)), 1)

        def fill(start: int) -> None:
            for i, values in enumerate(values_at(slice(start, start + step)), start):
                truncated[i] = self._call(values, drawn[i], entry.DRAW)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, range(0, count if len(self.samples) else 0, step)))
        amounts, errors = np.split(drawn.T, [len(self.samples)])
        return amounts, errors, truncated


def stratified_uniform(rng: np.random.Generator, rows: int, count: int) -> np.ndarray:
    """Return rows of uniform numbers that have one in each of `count` equal parts of the range.

    This is Latin hypercube sampling, which leaves less Monte Carlo error in quantiles.
    """
    order = rng.permuted(np.broadcast_to(np.arange(count), (rows, count)), axis=1)
    return (order + rng.uniform(1e-9, 1 - 1e-9, order.shape)) / count
