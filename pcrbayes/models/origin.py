"""What a model was built from. Its observed ops carry this, so that copies of it do too."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

import numpy as np
import pymc as pm

from pcrbayes.design import plug_in
from pcrbayes.design.indexing import Design
from pcrbayes.distributions.observed import WellsRV
from pcrbayes.models.advice import advice_for
from pcrbayes.models.assay import single_copy_prior
from pcrbayes.results.phases import PHASE_HORIZON

# Replicates that disagree may have few molecules, much noise or many outliers. Each explanation can
# be a mode of the posterior, so the optimiser also starts from these offsets to the initial values.
_OTHER_STARTS = (
    {"single_copy_ct": -4.0, "ct_sd": -1.0, "dispersion": 1.5},
    {"single_copy_ct": 2.0, "ct_sd": 2.0},
    {"ct_sd": -1.0, "stray_share_log_odds": 3.5},
)
# Without a free noise, a low rate can widen the Cts instead, and the tubes' errors make up for it.
# A still lower rate does so with many molecules in each well, if the negative wells have failed.
_SLOW_START = {"log_rate": -0.8, "standard_preparation_sd": 4.0}
_SLOW_STARTS = (_SLOW_START, _SLOW_START | {"single_copy_ct": 8.0, "failure_share_log_odds": 3.0})

_BUILT: WeakSet[pm.Model] = WeakSet()


@dataclass(frozen=True, eq=False)
class Origin:
    """A model's design, and advice for the sampler that has no effect on the posterior.

    Attributes
    ----------
    priors
        The user's priors as objects. The design's options have them as text.
    names
        Those of the variables that the builder made.
    """

    design: Design
    priors: Mapping[str, Any]
    names: frozenset[str]

    def attach(self, model: pm.Model) -> None:
        for rv in model.observed_RVs:
            rv.owner.op.origin = self
        _BUILT.add(model)

    def is_unchanged(self, model: pm.Model) -> bool:
        """Tell whether this is the very model that the builder returned, with nothing added."""
        return model in _BUILT and set(model.named_vars) == self.names

    def advice(self, name: str) -> str:
        """Say what to change if this variable mixes badly. One that a user added gets no advice."""
        return advice_for(self.design, name) if name in self.names else ""

    def initial_values(self) -> dict[str, np.ndarray]:
        """Return plug-in estimates for some variables, in their unconstrained space.

        They are not the variables' `initval`, because `pm.do` refuses a model that has any.
        """
        design, count, values = self.design, len(self.design.targets), {}
        if design.qpcr is not None:
            values["single_copy_ct"] = plug_in.single_copy_ct(design.qpcr, count)
        elif design.cts is not None:
            estimate = plug_in.partition_single_copy_ct(design.cts, count)
            values["single_copy_ct"] = np.where(
                np.isnan(estimate), single_copy_prior(design)[0], estimate
            )
        if design.qpcr is not None and (phases := design.options.phases) > 1:
            tubes = plug_in.tube_estimates(design.qpcr)
            ends = [
                plug_in.bends(tubes[tubes.target_id == target], phases, PHASE_HORIZON)
                for target in range(count)
            ]
            logs = np.log(np.diff(np.array(ends) / PHASE_HORIZON, prepend=0, append=1))
            values["phase_shares"] = (logs - logs.mean(axis=1, keepdims=True))[:, :-1]
        return {name: value for name, value in values.items() if name not in self.priors}

    def other_starts(self) -> tuple[Mapping[str, float], ...]:
        """Return offsets to the unconstrained initial values, near which there may be modes."""
        free_noise = "ct_sd" in self.names and not isinstance(self.priors.get("ct_sd"), np.ndarray)
        return _OTHER_STARTS if free_noise else _OTHER_STARTS + _SLOW_STARTS


def origin_of(model: pm.Model) -> Origin | None:
    """Return what a model, or the model that it was copied from, was built from."""
    ops = (rv.owner.op for rv in model.basic_RVs)
    return next((op.origin for op in ops if isinstance(op, WellsRV)), None)
