"""The quadrature over a finished fit's samples, for each draw of its other parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pcrbayes.kernels.quadrature import records
from pcrbayes.kernels.quadrature.tables import Integral, table
from pcrbayes.results.posterior import Posterior, column
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE
from pcrbayes.shared_math.ct_likelihood import Reaction
from pcrbayes.shared_math.integrand import IN_TIME, count_records, ct_records


@dataclass
class Integrand:
    """Collects tubes, and the values of their parameters at each of a posterior's draws."""

    posterior: Posterior
    _values: list[np.ndarray] = field(default_factory=list)
    _parts: list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]] = field(
        default_factory=list
    )

    def __post_init__(self) -> None:
        self._place(np.array([[0.0], [1.0]]))

    def _place(self, array: Any) -> np.ndarray:
        start = sum(map(len, self._values))
        self._values.append(np.broadcast_to(array, (len(array), self.posterior.size)))
        return start + np.arange(len(array))

    def _add(self, tubes: np.ndarray, samples: Any, observed: np.ndarray, owner: Any) -> None:
        earlier = sum(len(part[0]) for part in self._parts)
        self._parts.append((tubes, np.asarray(samples), observed, earlier + owner))

    def add_cts(
        self, tubes: pd.DataFrame, error: np.ndarray, reaction: Callable[[pd.DataFrame], Reaction]
    ) -> None:
        """Add qPCR tubes. `error` has each one's scale, and `reaction` gives some observations'."""
        posterior, part = self.posterior, self.posterior.design.qpcr
        assert part is not None
        rows = part.observations[part.observations.tube.isin(tubes.index)]
        rows = rows.sort_values("ct", kind="stable")
        renumbered = rows.assign(tube=tubes.index.get_indexer(rows.tube))
        added, observed = ct_records(
            posterior.distribution, reaction(rows), column(rows, "ct"), renumbered, self._place
        )
        added["offset"], added["error"] = (
            self._place(log_volume(posterior, tubes)),
            self._place(error),
        )
        self._add(added, tubes.sample_id, observed, renumbered.tube.to_numpy())

    def add_counts(self, wells: pd.DataFrame, error: np.ndarray, background: np.ndarray) -> None:
        """Add digital wells, with each one's false positives per partition as its `background`."""
        y = self._place(np.array([[IN_TIME]])).repeat(len(wells))
        added, observed, owner = count_records(
            wells.positives.to_numpy(), wells.partitions.to_numpy(), y
        )
        added["log_volume"] = np.log(wells.partition_volume / 1000 / wells.dilution)
        added["error"], added["background"] = self._place(error), self._place(background)
        self._add(added, wells.sample_id, observed, owner)

    def integral(self, samples: pd.DataFrame, rate: Any = None) -> tuple[Integral, np.ndarray]:
        """Return the integral, and its vector of values for each draw.

        Each of the `samples` has the soft log-uniform prior of its `start`, `width` and `depth`,
        stretched by its `rate`. With a width of zero, it has the log amount `shift` for certain.
        """
        tubes, sample, observed, tube = map(np.concatenate, zip(*self._parts, strict=True))
        sample = samples.index.get_indexer(sample)
        order = np.argsort(sample, kind="stable")
        priors = table(
            records.SAMPLE,
            len(samples),
            rate=self._place(np.array([[TYPICAL_RATE]]) if rate is None else rate),
            **samples.filter(["start", "width", "depth", "shift"]),
        )
        owners = sample[order], np.argsort(order)[tube]
        return Integral.nested(priors, tubes[order], observed, *owners), np.vstack(self._values).T


def log_volume(posterior: Posterior, tubes: pd.DataFrame) -> np.ndarray:
    """Return what turns a sample's log amount into ln λ in each of some qPCR tubes."""
    share = posterior.by_target("qpcr_share", 1.0)[tubes.target_id]
    return np.log(posterior.design.template * share / column(tubes, "dilution"))


def error_scale(posterior: Posterior, tubes: pd.DataFrame) -> np.ndarray:
    """Return the scale of each qPCR tube's error, for each draw."""
    others = posterior.or_zero("preparation_sd")
    standards = posterior.get("standard_preparation_sd", others)
    target, standard = tubes.target_id.to_numpy(), column(tubes, "role") == "standard"
    spread = column(tubes, "spread")
    prepared = np.where(standard, standards[target], others[target]) * (spread == 0)
    return np.sqrt(prepared**2 + spread**2 + column(tubes, "delay_error") ** 2)
