"""A PyMC model on a tape: its log density term by term, its wells, and what is kept of a draw."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from pcrbayes.distributions.observed import WellsRV
from pcrbayes.distributions.soft_log_uniform import SoftLogUniformRV
from pcrbayes.inference.tape.recording import Expression, Tape
from pcrbayes.inference.tape.tracing import Tracer, Untraceable
from pcrbayes.kernels import tape as ops


class Family(Enum):
    """The priors that the quadrature can integrate over, with their parameters."""

    NORMAL = auto()  # location, scale
    STUDENT_T = auto()  # degrees of freedom, location, scale
    SOFT_LOG_UNIFORM = auto()  # start, width, stretch, depth


class Prior(NamedTuple):
    """A variable's distribution in its unconstrained space, with parameters for each entry."""

    family: Family
    parameters: list[Expression]


class Wells(NamedTuple):
    """An observed variable of a built model, with its op's `inputs` by name."""

    op: WellsRV
    inputs: dict[str, Expression]
    observed: np.ndarray


@dataclass(frozen=True, eq=False)
class TracedModel:
    """Every mapping is by the name of a variable in the model.

    Attributes
    ----------
    values
        The tape's inputs, which are the free variables in their unconstrained space.
    terms
        The log density of everything but the wells, entry by entry, with the Jacobians.
    constraints
        Further terms, which are −inf where a check of some parameter fails, and otherwise zero.
    priors
        Those of the free variables that are of a `Family`.
    """

    model: pm.Model
    tracer: Tracer
    values: dict[str, Expression]
    terms: dict[str, Expression]
    constraints: Expression
    priors: dict[str, Prior]
    wells: list[Wells]

    @property
    def tape(self) -> Tape:
        return self.tracer.tape

    def graphs(self, variables: Mapping[str, TensorVariable]) -> dict[str, TensorVariable]:
        """Return functions of the model's random variables as functions of their values."""
        replaced = self.model.replace_rvs_by_values(list(variables.values()))
        return dict(zip(variables, replaced, strict=True))

    def traceable(self, graphs: Mapping[str, TensorVariable]) -> dict[str, Expression]:
        """Trace those of some `graphs` that can be traced."""
        traced = {}
        for name, graph in graphs.items():
            with suppress(Untraceable):
                traced[name] = self.tracer.expression(graph)
        return traced


def trace_model(model: pm.Model, initial: Mapping[str, np.ndarray]) -> TracedModel:
    """Put a model's log density on a tape. `initial` has unconstrained values for some variables.

    Raises
    ------
    Untraceable
        If the density has an op that the tape lacks, or a discrete variable.
    """
    if discrete := model.discrete_value_vars:
        raise Untraceable(f"the discrete variable {discrete[0].name}")
    tape = Tape()
    values = {name: tape.inputs(value) for name, value in _initial_values(model, initial).items()}
    tracer = Tracer(tape, {model.rvs_to_values[rv]: values[rv.name] for rv in model.free_RVs})

    of_wells = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, WellsRV)]
    others = [term for term in (*model.basic_RVs, *model.potentials) if term not in of_wells]
    logps = model.logp(others, sum=False) if others else []
    terms = {term.name: tracer.expression(logp) for term, logp in zip(others, logps, strict=True)}

    families = {rv: family for rv in model.free_RVs if (family := _family(model, rv))}
    needed = [x for rv in families for x in rv.owner.op.dist_params(rv.owner)]
    needed += [x for rv in of_wells for x in rv.owner.op.inputs_of(rv.owner).values()]
    graphs = dict(zip(needed, model.replace_rvs_by_values(needed), strict=True))

    def traced(variable: TensorVariable) -> Expression:
        return tracer.expression(graphs[variable])

    priors = {}
    for rv, family in families.items():
        parameters = map(traced, rv.owner.op.dist_params(rv.owner))
        shape = values[rv.name].shape
        priors[rv.name] = Prior(family, [tape[np.broadcast_to(x.slots, shape)] for x in parameters])
    wells = []
    for rv in of_wells:
        inputs = {name: traced(x) for name, x in rv.owner.op.inputs_of(rv.owner).items()}
        wells.append(Wells(rv.owner.op, inputs, np.asarray(tracer(model.rvs_to_values[rv]))))
    constraints = _constraints(tape.concatenate(tracer.conditions))
    return TracedModel(model, tracer, values, terms, constraints, priors, wells)


def _initial_values(model: pm.Model, given: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return PyMC's initial point, unconstrained, with the `given` values where they fit."""
    graphs = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    evaluate, values = Tracer(Tape(), {}, draws=True), {}
    for rv, graph in zip(model.free_RVs, graphs, strict=True):
        usual = np.asarray(evaluate(graph), dtype=float)
        chosen = rv.name in given and model.rvs_to_initial_values[rv] is None
        values[rv.name] = (
            given[rv.name] if chosen and given[rv.name].shape == usual.shape else usual
        )
    return values


def _family(model: pm.Model, rv: TensorVariable) -> Family | None:
    op, transform = type(rv.owner.op), model.rvs_to_transforms[rv]
    if transform is None:
        known = {pm.Normal.rv_type: Family.NORMAL, pm.StudentT.rv_type: Family.STUDENT_T}
        return (known | {SoftLogUniformRV: Family.SOFT_LOG_UNIFORM}).get(op)
    return Family.NORMAL if (op, type(transform)) == (pm.LogNormal.rv_type, LogTransform) else None


def _constraints(conditions: Expression) -> Expression:
    """Return a term for each factor of the conditions, so that they tie no variables together."""
    tape, slots = conditions.tape, np.unique(conditions.slots)
    while (products := tape.operation[slots] == ops.MULTIPLY).any():
        factors = tape.left[slots[products]], tape.right[slots[products]]
        slots = np.unique(np.concatenate([slots[~products], *factors]))
    return tape.where(tape[slots], 0.0, -np.inf)
