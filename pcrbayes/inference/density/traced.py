"""A density, with the names that its model gives to its slots."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcrbayes.inference.density.guides import OTHER_STARTS, SLOW_START
from pcrbayes.inference.density.native import Density
from pcrbayes.kernels.quadrature import entry

type Named = dict[str, np.ndarray]


class Traced(NamedTuple):
    """The density of all the wells, or of one target's.

    Attributes
    ----------
    coordinates, variables, log_priors
        Slots, by name: of what NUTS moves, of the model's variables, and of their log priors.
    targets
        The target of each entry, for the variables that make up the assays.
    reach
        For each target, the rows of the integral that its assay has a say on.
    label
        Names an entry of a variable, from the variable's name and a position in it.
    """

    density: Density
    coordinates: Mapping[str, np.ndarray]
    variables: Mapping[str, np.ndarray]
    log_priors: Mapping[str, np.ndarray]
    targets: Mapping[str, np.ndarray]
    reach: np.ndarray
    label: Callable[[str, int], str]

    def plain(self, target: int | None = None) -> Density:
        """Return the density of the coordinates, less any terms that a `target` has no say on."""
        integral, *others = self.density.terms
        if target is not None:
            integral = replace(integral, tables=entry.only(integral.tables, self.reach[target]))
        return replace(self.density, terms=[integral, *others], centre=np.zeros(self.density.size))

    def values(self, points: np.ndarray) -> tuple[Named, Named]:
        """Return the variables and the log priors, at coordinates of shape (chain, draw, size)."""
        groups = self.variables, self.log_priors
        wanted = [slots.ravel() for group in groups for slots in group.values()]
        held = self.plain().slots(points, np.concatenate(wanted))
        pieces = iter(np.split(held, np.cumsum([len(slots) for slots in wanted]), axis=1))
        variables, log_priors = (
            {name: next(pieces).reshape(points.shape[:2] + x.shape) for name, x in group.items()}
            for group in groups
        )
        return variables, log_priors

    def blocks(self) -> list[np.ndarray]:
        """Return the coordinates of each target's assay."""
        count = max((own.max(initial=-1) + 1 for own in self.targets.values()), default=0)
        return [
            np.concatenate(
                [self.coordinates[name][own == i].ravel() for name, own in self.targets.items()]
            )
            for i in range(count)
        ]

    def other_starts(self) -> list[np.ndarray]:
        """Return offsets from the density's centre, near which it may have other peaks."""
        starts = OTHER_STARTS if "ct_sd" in self.coordinates else (*OTHER_STARTS, SLOW_START)
        offsets = np.zeros((len(starts), self.density.size))
        for offset, start in zip(offsets, starts, strict=True):
            for name in start.keys() & self.coordinates.keys():
                offset[self.coordinates[name]] = start[name]
        return [offset for offset in offsets if offset.any()]
