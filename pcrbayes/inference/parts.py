"""The parts of a posterior that are independent of one another, which are sampled apart.

They are the connected components of the tape. Usually each target is one, unless reference targets
or an added variable tie them together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pcrbayes.design.indexing import Design
from pcrbayes.inference.entries import entry_table
from pcrbayes.inference.marginalise import Marginal
from pcrbayes.inference.precondition import Separable
from pcrbayes.inference.reparameterise import reparameterise
from pcrbayes.inference.tape.algebra import ancestors, descendants, substitute
from pcrbayes.inference.tape.program import Density, Program
from pcrbayes.inference.tape.recording import CONSTANT, Expression
from pcrbayes.kernels.quadrature.tables import Integral
from pcrbayes.models.origin import Origin

# With more targets than the first of these, the reference targets are reparameterised by
# themselves. The second applies if samples have fewer wells than a triplicate.
_FEW_TARGETS, _SEVERAL_TARGETS, _TRIPLICATE = 4, 20, 3
# The cost of reparameterising all targets together is about their number squared, times the number
# of samples of each. Above this, the factorisation would be cut short.
_MOST_COST = 40_000
# Of a variable with more entries for each target, none is in the target's block.
_MOST_ENTRIES = 8
# From so many coordinates on, it pays to precondition a part's targets or its effects apart.
_MANY = 200
# A target's block is set apart only if its terms are under this many times the median block's.
_LONG = 4
# The farthest that another start lies from the first, in a coordinate's standard deviations.
_FARTHEST_START = 8.0


class Block(NamedTuple):
    """The coordinates of one target's parameters, which a Metropolis step changes together.

    `phases` are those among them that set the phases' lengths. `conditional` is the part's density
    about zero, without the terms and the samples that do not depend on the block.
    """

    target: int
    coordinates: np.ndarray
    phases: np.ndarray
    conditional: Density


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
    separable
        In a large part, the blocks that can be preconditioned apart.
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
    separable: Separable
    other_starts: list[np.ndarray]
    unresolved: list[str]
    targets: np.ndarray


def split(
    marginal: Marginal, variables: Mapping[str, Expression], origin: Origin | None
) -> list[Part]:
    """Reparameterise a marginal density, and return its parts. `variables` are the model's."""
    model, sampled, tape = marginal.model, marginal.sampled, marginal.model.tape
    targets = [] if origin is None else list(origin.design.targets.target)
    inputs = entry_table(model.model, model.values, targets).set_index("slot").loc[sampled.slots]
    references = [] if origin is None else _references_apart(origin.design)
    mapping = reparameterise(
        marginal, (inputs.target >= 0).to_numpy(), [*map(targets.index, references)]
    )

    monitored = _monitored(marginal, variables, targets)
    integral, used = marginal.integral.compact()
    terms = tape.concatenate([*marginal.terms.values(), model.constraints])
    outputs = [terms, tape[used], tape[monitored.slot]]
    changed = mapping.value.slots != sampled.slots
    terms, parameters, watched = substitute(outputs, sampled[changed], mapping.value[changed])
    terms = tape.concatenate([terms, mapping.log_jacobian])
    integral, coordinates = integral.moved(parameters.slots.__getitem__), mapping.coordinates

    part_of_slot, part_of_sample = _components(
        terms, integral, marginal.target, coordinates, inputs.target.to_numpy()
    )
    part_of_input, part_of_term = part_of_slot[coordinates.slots], part_of_slot[terms.slots]
    numbers = range(part_of_input.max(initial=-1) + 1)
    starts = _other_starts(inputs, mapping.scale, () if origin is None else origin.other_starts())
    affects = np.array(
        [descendants(coordinates[part_of_input == i])[watched.slots] for i in numbers]
    )
    parts = []
    for i in numbers:
        entries, its_samples = np.flatnonzero(part_of_input == i), part_of_sample == i
        its_inputs, watch = inputs.iloc[entries], affects[i] & (affects.sum(axis=0) == 1)
        # The first part takes the constant terms, one of which may make the model impossible.
        its_terms = terms[part_of_term.clip(min=0) == i]
        factors = _Factors(coordinates[entries], its_terms, integral.select(its_samples))
        blocks = _blocks(model.model, its_inputs, factors)
        part = Part(
            factors.density(),
            entries,
            Program.of(coordinates[entries], mapping.value[entries]),
            monitored[watch].reset_index(drop=True),
            Program.of(coordinates[entries], watched[watch]),
            blocks,
            _separable(blocks, (mapping.linear & ~inputs.is_parameter.to_numpy())[entries]),
            [start[entries] for start in starts if start[entries].any()],
            [
                x
                for x in mapping.unresolved
                if x not in model.values or x in set(its_inputs["name"])
            ],
            np.union1d(marginal.target[its_samples], its_inputs.target[its_inputs.target >= 0]),
        )
        parts.append(part)
    return parts


class _Factors(NamedTuple):
    """A log density of some coordinates, as the sum of `terms` and an integral over their tape."""

    coordinates: Expression
    terms: Expression
    integral: Integral

    def density(self) -> Density:
        tape, (integral, used) = self.terms.tape, self.integral.compact()
        program = Program.of(self.coordinates, tape.concatenate([self.terms.sum(), tape[used]]))
        return Density(program, integral if len(integral.samples) else None, self.coordinates.value)

    def depending_on(self, chosen: np.ndarray) -> "_Factors":
        """Keep the factors that depend on some of the coordinates."""
        affected, (sample, parameter) = (
            descendants(self.coordinates[chosen]),
            self.integral.parameters(),
        )
        samples = np.bincount(sample, affected[parameter], len(self.integral.samples)) > 0
        return _Factors(
            self.coordinates, self.terms[affected[self.terms.slots]], self.integral.select(samples)
        )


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


def _blocks(model: pm.Model, inputs: pd.DataFrame, factors: _Factors) -> list[Block]:
    inputs = inputs.reset_index(drop=True)
    few = inputs.groupby(["name", "target"]).name.transform("size") <= _MOST_ENTRIES
    shares = [rv.name for rv in model.free_RVs if isinstance(rv.owner.op, pm.Dirichlet.rv_type)]
    blocks = []
    for target, rows in inputs[few & (inputs.target >= 0)].groupby("target"):
        chosen = rows.index.to_numpy()
        conditional = factors.depending_on(chosen).density().about(np.zeros(len(inputs)))
        blocks.append(Block(int(target), chosen, chosen[rows.name.isin(shares)], conditional))
    return blocks


def _references_apart(design: Design) -> Sequence[str]:
    """Return the reference targets, if they are to be reparameterised before the others.

    That is quicker, but each sample's loading is then standardised without regard to the other
    targets' SDs. The density gains a spike where one target has no scatter and the loadings follow
    its Cts exactly, which factor analysis calls a Heywood case. Replicate wells keep the search for
    the mode away from the spike, and so do many targets.
    """
    count, references = len(design.targets), design.options.reference
    if not references or count <= _FEW_TARGETS:
        return []
    rows = pd.concat([part.rows[["sample_id", "role"]] for part in design.parts])
    wells = rows.sample_id[rows.role == "unknown"].value_counts()
    replicated = (wells.groupby(design.samples.target_id).median() >= _TRIPLICATE).all()
    affordable = count <= _SEVERAL_TARGETS and count * len(design.samples) <= _MOST_COST
    return [] if affordable and not replicated else references


def _separable(blocks: list[Block], effects: np.ndarray) -> Separable:
    """Return the blocks to precondition separately: each target's, and one of all the `effects`.

    `effects` marks the group-level effects, which the reparameterisation has already standardised.
    """
    steps = [len(block.conditional.program.steps) for block in blocks]
    # This leaves out a reference target's block, on which all the others depend.
    apart = [x for x, own in zip(blocks, steps, strict=True) if own < _LONG * np.median(steps)]
    separable: list[tuple[np.ndarray, Density | None]] = []
    if sum(len(block.coordinates) for block in apart) >= _MANY:
        separable += [(block.coordinates, block.conditional) for block in apart]
    effects = effects.copy()
    for block in blocks:
        effects[block.coordinates] = False
    if effects.sum() >= _MANY:
        separable.append((np.flatnonzero(effects), None))
    return separable


def _other_starts(
    inputs: pd.DataFrame, scale: np.ndarray, starts: Sequence[Mapping[str, float]]
) -> list[np.ndarray]:
    offsets = (inputs.name.map(start).fillna(0.0).to_numpy(float) / scale for start in starts)
    return [offset.clip(-_FARTHEST_START, _FARTHEST_START) for offset in offsets]
