"""The wells of a traced model, grouped into the quadrature's tubes and observations."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pcrbayes.distributions.observed import CountRV, CtRV, fitted_reaction
from pcrbayes.inference.tape.algebra import cancelled
from pcrbayes.inference.tape.recording import ON_TAPE, Expression, Tape
from pcrbayes.inference.traced_model import Wells
from pcrbayes.kernels.censoring import RIGHT_CENSORED
from pcrbayes.kernels.quadrature.records import OBSERVATION, TUBE
from pcrbayes.shared_math.amount_prior import NOTHING
from pcrbayes.shared_math.ct_likelihood import WellDistribution
from pcrbayes.shared_math.integrand import IN_TIME, count_records, ct_records
from pcrbayes.shared_math.reactions import arrays_of, take

# The parameters that may differ between the wells of one tube.
_BY_WELL = ("log_threshold", "rate", "phase_lengths")


class Tubes(NamedTuple):
    """Groups of wells that share their λ. Parameters are slots of the tape.

    Attributes
    ----------
    records, log_lam, sample, target
        For each tube: its record, still without an amount or an error; the slot of its ln λ; and
        its sample and target in the design.
    observations, tube, ct
        For each distinct observation: its record, its tube and its Ct.
    """

    records: np.ndarray
    log_lam: np.ndarray
    sample: np.ndarray
    target: np.ndarray
    observations: np.ndarray
    tube: np.ndarray
    ct: np.ndarray


def tubes_of(tape: Tape, wells: list[Wells]) -> Tubes:
    """Return the tubes of all the observed variables together."""
    none = np.empty(0, np.int64)
    parts = [Tubes(np.empty(0, TUBE), none, none, none, np.empty(0, OBSERVATION), none, none)]
    for each in wells:
        part = _count_tubes(tape, each) if isinstance(each.op, CountRV) else _ct_tubes(tape, each)
        parts.append(part._replace(tube=part.tube + sum(len(earlier.records) for earlier in parts)))
    tubes = Tubes(*map(np.concatenate, zip(*parts, strict=True)))
    log_lam = cancelled(tape[tubes.log_lam])
    empty = log_lam.is_constant & (log_lam.value < NOTHING)
    return tubes._replace(log_lam=log_lam.replaced(empty, NOTHING).slots)


def _ct_tubes(tape: Tape, traced: Wells) -> Tubes:
    op = traced.op
    assert isinstance(op, CtRV)
    wells = op.outcomes(traced.observed)
    wells = wells[~(wells["empty"] & (wells.kind == RIGHT_CENSORED))]
    reaction = fitted_reaction(traced.inputs, op.rows)
    parameters: dict[str, Expression] = arrays_of(take(reaction, wells.row.to_numpy()))

    def groups(columns: list, names: list[str]) -> np.ndarray:
        """Number the wells by these columns and by the slots of these parameters."""
        slots = [np.atleast_2d(parameters[name].slots.T) for name in names if name in parameters]
        keys = pd.DataFrame(dict(enumerate([*columns, *np.concatenate(slots)])), wells.index)
        return keys.groupby(list(keys)).ngroup().to_numpy()

    # The wells with no target are alike, whatever their tubes, and are evaluated together.
    keys = [wells.tube.mask(wells.no_target, -1 - wells.target_id), wells.can_fail]
    tube = groups(keys, [x for x in parameters if x not in _BY_WELL])
    outcome = [wells[name] for name in ("ct", "kind", "cycles", "can_be_outlier")]
    _, first, count = np.unique(
        groups([tube, *outcome], list(_BY_WELL)), return_index=True, return_counts=True
    )
    distinct = wells.iloc[first].assign(tube=tube[first], count=count)
    reaction, ct = take(reaction, distinct.row.to_numpy()), distinct.ct.to_numpy()
    chosen = op.distribution
    on_tape = WellDistribution(chosen.likelihood, chosen.start, ON_TAPE, chosen.partitions)
    records, observations = ct_records(on_tape, reaction, ct, distinct, tape.slots)
    first = np.unique(distinct.tube, return_index=True)[1]
    sample, target = (distinct[name].to_numpy()[first] for name in ("sample_id", "target_id"))
    log_lam = reaction.log_molecules.slots[first]
    return Tubes(records, log_lam, sample, target, observations, distinct.tube.to_numpy(), ct)


def _count_tubes(tape: Tape, traced: Wells) -> Tubes:
    wells, inputs = traced.op.rows, traced.inputs
    y = tape.expression(np.full(len(wells), IN_TIME))
    if "rate" in inputs:
        y = inputs["log_threshold"] - inputs["rate"] * wells.cycles.to_numpy(float)
    records, observations, tube = count_records(
        traced.observed, wells.partitions.to_numpy(), y.slots
    )
    owners = wells.sample_id.to_numpy(), wells.target_id.to_numpy()
    return Tubes(records, inputs["lam"].log().slots, *owners, observations, tube, 0.0 * tube)
