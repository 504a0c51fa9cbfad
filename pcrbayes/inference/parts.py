"""The parts of a posterior that are independent of one another, which are sampled apart.

They are the connected components of the tape. Usually each target is one, unless reference targets
or an added variable tie them together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pcrbayes.inference.entries import entry_table
from pcrbayes.inference.marginalise import Marginal
from pcrbayes.inference.reparameterise import reparameterise
from pcrbayes.inference.tape.algebra import ancestors, descendants, substitute
from pcrbayes.inference.tape.program import Density, Program
from pcrbayes.inference.tape.recording import CONSTANT, Expression
from pcrbayes.kernels.quadrature.tables import Integral
from pcrbayes.models.origin import Origin

# With more targets than this, the reference targets are reparameterised by themselves.
_FEW_TARGETS = 4
# Of a variable with more entries for each target, none is in the target's block.
_MOST_ENTRIES = 8
# The farthest that another start lies from the first, in a coordinate's standard deviations.
_FARTHEST_START = 8.0


class Block(NamedTuple):
    """The coordinates of one target's parameters, which a Metropolis step changes together.

    `phases` are those among them that set the phases' lengths. `samples` marks the rows of the
    part's integral that depend on the block.
    """

    target: int
    coordinates: np.ndarray
    phases: np.ndarray
    samples: np.ndarray


@dataclass(frozen=True, eq=False)
class Part:
    """A density to sample, and what the sampler needs to know of it.

    Attributes
    ----------
    entries, values
        The positions among the sampled inputs that this part determines, and the program that gives
        their values from its coordinates.
    monitored, monitor
        The rows of `entry_table` whose draws are checked, and the program that gives them.
    other_starts
        Offsets from the density's centre, near which it may have other modes.
    unresolved
        The terms that forbid preconditioning at the mode.
    targets
        The numbers of the targets whose wells it has.
    """

    density: Density
    entries: np.ndarray
    values: Program
    monitored: pd.DataFrame
    monitor: Program
    blocks: list[Block]
    other_starts: list[np.ndarray]
    unresolved: list[str]
    targets: np.ndarray

    def conditional(self, block: Block) -> Density:
        """Return the density of the coordinates, less the samples that do not depend on a block."""
        integral = self.density.integral
        if integral is not None and not block.samples.all():
            integral = integral.select(block.samples)
        return replace(self.density, integral=integral, centre=np.zeros(self.density.size))


def split(
    marginal: Marginal, variables: Mapping[str, Expression], origin: Origin | None
) -> list[Part]:
    """Reparameterise a marginal density, and return its parts. `variables` are the model's."""
    model, sampled, tape = marginal.model, marginal.sampled, marginal.model.tape
    targets = [] if origin is None else list(origin.design.targets.target)
    inputs = entry_table(model.model, model.values, targets).set_index("slot").loc[sampled.slots]
    references = (
        [] if origin is None or len(targets) <= _FEW_TARGETS else origin.design.options.reference
    )
    held = np.zeros(len(inputs), bool)
    import os

    if os.environ.get("HELD", "1") == "1":
        held = (inputs.name == "single_copy_ct").to_numpy()
    mapping = reparameterise(
        marginal, (inputs.target >= 0).to_numpy(), held, [*map(targets.index, references)]
    )

    monitored = _monitored(marginal, variables, targets)
    integral, used = marginal.integral.compact()
    terms = tape.concatenate([*marginal.terms.values(), model.constraints])
    outputs = [terms, tape[used], tape[monitored.slot]]
    changed = mapping.value.slots != sampled.slots
    terms, parameters, watched = substitute(outputs, sampled[changed], mapping.value[changed])
    terms = tape.concatenate([terms, mapping.log_jacobian])
    integral = integral.moved(parameters.slots.__getitem__)

    part_of_slot, part_of_sample = _components(
        terms, integral, marginal.target, mapping.coordinates, inputs.target.to_numpy()
    )
    part_of_input = part_of_slot[mapping.coordinates.slots]
    count = part_of_input.max(initial=-1) + 1
    totals = terms.sum_by(part_of_slot[terms.slots].clip(min=0), max(count, 1))
    starts = _other_starts(inputs, mapping.scale, () if origin is None else origin.other_starts())
    uses = [
        descendants(mapping.coordinates[part_of_input == i])[watched.slots] for i in range(count)
    ]
    parts = []
    for i in range(count):
        entries, watch = np.flatnonzero(part_of_input == i), uses[i] & (sum(uses) == 1)
        coordinates, own = mapping.coordinates[entries], integral.select(part_of_sample == i)
        compact, used = own.compact()
        program = Program.of(coordinates, tape.concatenate([totals[i], tape[used]]))
        names = set(inputs.name.iloc[entries])
        parts.append(
            Part(
                Density(program, compact if len(own.samples) else None, coordinates.value),
                entries,
                Program.of(coordinates, mapping.value[entries]),
                monitored[watch].reset_index(drop=True),
                Program.of(coordinates, watched[watch]),
                _blocks(model.model, inputs.iloc[entries], coordinates, own),
                [start[entries] for start in starts if start[entries].any()],
                [name for name in mapping.unresolved if name in names or name not in model.values],
                np.union1d(
                    marginal.target[part_of_sample == i],
                    inputs.target.iloc[entries][lambda x: x >= 0],
                ),
            )
        )
    return parts


def _monitored(
    marginal: Marginal, variables: Mapping[str, Expression], targets: list[str]
) -> pd.DataFrame:
    """Return the sampled entries, and the targets' parameters that follow from them alone."""
    model = marginal.model
    entries = entry_table(model.model, variables, targets)
    entries["free"] = entries.name.isin(model.values)
    integrated = descendants(model.tape[marginal.latent.index])[entries.slot]
    entries = entries[~integrated & (entries.free | entries.is_parameter)]
    return entries.sort_values("free", ascending=False, kind="stable").drop_duplicates("slot")


def _components(
    terms: Expression,
    integral: Integral,
    target_of_sample: np.ndarray,
    coordinates: Expression,
    target: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the part of each slot and of each sample, or −1 for one that no coordinate affects."""
    tape, (sample, parameter) = terms.tape, integral.parameters()
    steps = np.flatnonzero(
        ancestors(tape.concatenate([terms, tape[parameter]])) & (tape.operation[: tape.size] >= 0)
    )
    # Each target is one more node, which keeps its wells and its parameters in one part.
    node_of_target = tape.size + np.r_[target_of_sample[sample], target[target >= 0]]
    ends = np.r_[steps, steps, node_of_target]
    others = np.r_[tape.left[steps], tape.right[steps], parameter, coordinates.slots[target >= 0]]
    ends, others = (each[tape.operation[others] != CONSTANT] for each in (ends, others))
    size = tape.size + max(target_of_sample.max(initial=0), target.max(initial=0)) + 1
    graph = sparse.coo_array((np.ones(len(ends), bool), (ends, others)), (size, size))
    component = connected_components(graph, directed=False)[1]

    # Whatever is tied to no target is sampled together, as the last part.
    sampled = component[coordinates.slots]
    of_targets = [each for each in dict.fromkeys(component[tape.size :]) if each in sampled]
    part = np.full(component.max() + 1, -1)
    part[sampled] = len(of_targets)
    part[of_targets] = np.arange(len(of_targets))
    return part[component[: tape.size]], part[component[tape.size + target_of_sample]]


def _blocks(
    model: pm.Model, inputs: pd.DataFrame, coordinates: Expression, integral: Integral
) -> list[Block]:
    inputs = inputs.reset_index(drop=True)
    few = inputs.groupby(["name", "target"]).name.transform("size") <= _MOST_ENTRIES
    shares = [rv.name for rv in model.free_RVs if isinstance(rv.owner.op, pm.Dirichlet.rv_type)]
    blocks, (sample, parameter) = [], integral.parameters()
    for target, rows in inputs[few & (inputs.target >= 0)].groupby("target"):
        chosen = rows.index.to_numpy()
        affected = np.bincount(
            sample, descendants(coordinates[chosen])[parameter], len(integral.samples)
        )
        blocks.append(Block(int(target), chosen, chosen[rows.name.isin(shares)], affected > 0))
    return blocks


def _other_starts(
    inputs: pd.DataFrame, scale: np.ndarray, starts: Sequence[Mapping[str, float]]
) -> list[np.ndarray]:
    offsets = (inputs.name.map(start).fillna(0.0).to_numpy(float) / scale for start in starts)
    return [offset.clip(-_FARTHEST_START, _FARTHEST_START) for offset in offsets]
