"""The density that NUTS samples: a model's own, with its samples and tubes integrated out."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.transforms import LogTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pcrbayes.design.hierarchy import Hierarchy
from pcrbayes.design.nesting import CONSTANTS, nest, pieces
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.errors import InputError
from pcrbayes.inference.density.callbacks import Callback
from pcrbayes.inference.density.guides import Guides
from pcrbayes.inference.density.native import Density, Term
from pcrbayes.inference.density.readings import with_readings
from pcrbayes.inference.density.traced import Traced
from pcrbayes.inference.density.tracing import Slots, Tape, Tracer, Untraceable
from pcrbayes.kernels.quadrature import entry
from pcrbayes.kernels.tape import MULTIPLY
from pcrbayes.models.parts import Data
from pcrbayes.results.conditional import LATENT

# The terms of a built model that the integral stands for.
_OBSERVED = ("ct", "positives")
# Up to this many terms of a formula belong to a target's assay, and leap with it.
_MOST_TERMS = 8


class Marginal:
    """The graphs of that density. They serve the model's wells, and those of any one target.

    Attributes
    ----------
    latent, sampled
        The names of the free variables that are integrated out; and the others, for NUTS.
    variables
        The named variables that follow from the sampled ones alone.
    pieces
        What the integral needs of those.
    coordinates, bound, jacobians
        What NUTS moves for each sampled variable; the graphs that lead from there to the variables;
        and the logs of their Jacobians.
    terms
        The log density of each sampled variable, and of each term that someone added.
    """

    def __init__(self, model: pm.Model, hierarchy: Hierarchy, built: Collection[str]) -> None:
        """`built` has the names that the model had before anyone added to it."""
        if model.discrete_value_vars:
            raise InputError("The model has discrete variables, which NUTS cannot sample.")
        self.model, self.hierarchy = model, with_readings(hierarchy)
        added = [term for term in (*model.basic_RVs, *model.potentials) if term.name not in built]
        needed = set(ancestors(added))
        self.latent = [rv.name for rv in model.free_RVs if rv.name in LATENT and rv not in needed]
        self.sampled = [rv for rv in model.free_RVs if rv.name not in self.latent]
        below = {model[name] for name in (*self.latent, *_OBSERVED) if name in model}
        self.variables = {
            name: variable
            for name, variable in model.named_vars.items()
            if (name in built or variable in self.sampled)
            and below.isdisjoint(ancestors([variable]))
        }

        data = Data(self.hierarchy, shared=True)
        self.pieces = pieces(hierarchy.distribution(PYTENSOR), self.variables, data)
        self.bound = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self.coordinates: dict[TensorVariable, TensorVariable] = {}
        self.jacobians: list[TensorVariable] = []
        self._change_coordinates(data, set(built) - set(hierarchy.options.priors))
        self.terms = {
            term: term if term in model.potentials else pm.logp(term, term, warn_rvs=False)
            for term in (*self.sampled, *added)
        }
        self._initial = {rv: _initial_value(model, rv) for rv in self.sampled}
        self._callbacks: dict[TensorVariable, Callback] = {}

    def _change_coordinates(self, data: Data, defaults: Collection[str]) -> None:
        """Apply PyMC's transforms, and beneath them the guides, which suit only default priors."""
        model, values = self.model, self.model.rvs_to_values
        guided = {rv.name: values[rv].type() for rv in self.sampled if rv.name in defaults}
        guides = Guides(self.variables, guided, data, model.dim_lengths, self.pieces.get("y"))
        for rv in self.sampled:
            value, transform = values[rv], model.rvs_to_transforms[rv]
            self.coordinates[rv] = self.bound[rv] = value
            if transform:
                self.bound[rv] = transform.backward(value, *rv.owner.inputs)
                self.jacobians.append(transform.log_jac_det(value, *rv.owner.inputs))
            guide = guides.of(rv.name, isinstance(transform, LogTransform))
            if guide and rv.name in guided:
                self.coordinates[rv] = guided[rv.name]
                self.bound[value], jacobian = guide(guided[rv.name])
                self.jacobians.append(jacobian)

    def trace(self, target: int | None = None) -> Traced:
        """Return the density of all the wells, or if the model's data are shared, of a target's."""
        hierarchy = self.hierarchy if target is None else self.hierarchy.of_target(target)
        data = {} if target is None else _shared_values(hierarchy)
        start, tape = self._start(hierarchy, data), Tape()
        inputs = {rv: tape.slots(value) for rv, value in start.items()}
        # Where the priors fix all that is above the samples, NUTS is given a normal to sample.
        idle = tape.slots(np.zeros(0 if tape.size else 1))
        centre = np.concatenate(tape.constants)
        trace = Tracer(tape, self.bound | {self.coordinates[rv]: inputs[rv] for rv in inputs}, data)

        nesting = nest(hierarchy, self.pieces)
        values = [tape.slots(value) for value in (CONSTANTS, *map(trace, self.pieces.values()))]
        integral = Term(entry.compiled().ctypes, nesting.tables, np.concatenate(values))
        parts = [trace(jacobian) for jacobian in self.jacobians]
        parts.append(tape.apply(MULTIPLY, tape.apply(MULTIPLY, idle, idle), -0.5))
        logs, callbacks = self._trace_terms(trace)
        every = np.concatenate([tape.slots(x).ravel() for x in (*parts, *logs.values())])
        total = int(tape.total(every.view(Slots)))

        variables = {name: tape.slots(trace(variable)) for name, variable in self.variables.items()}
        priors = {rv.name: tape.slots(logs[rv]) for rv in self._top_level() if rv in logs}
        steps, constants = np.concatenate(tape.steps), np.concatenate(tape.constants)
        return Traced(
            Density(steps, constants, total, [integral, *callbacks], centre),
            {rv.name: slots for rv, slots in inputs.items()} | {"": idle},
            variables | {"": idle},
            priors,
            self._assays(hierarchy, inputs),
            _reach(hierarchy, nesting.sample),
            partial(_label, self.model, hierarchy),
        )

    def _start(self, hierarchy: Hierarchy, data: dict) -> dict[TensorVariable, np.ndarray]:
        """Return each variable's coordinates where the search for the mode begins."""
        values = {rv: value for rv, (value, _) in self._initial.items()}
        typical, start = Tracer(Tape(), self.bound | values, data, draws=True), {}
        for rv, (_, transformed) in self._initial.items():
            usual = np.asarray(typical(transformed), dtype=float)
            if self.coordinates[rv] is self.model.rvs_to_values[rv]:
                start[rv] = hierarchy.levels["target"].get(f"{rv.name}_start", usual)
            else:  # A guide puts its best guess at zero.
                start[rv] = np.zeros_like(usual)
        return start

    def _trace_terms(self, trace: Tracer) -> tuple[dict[TensorVariable, Any], list[Term]]:
        """Return the log densities that the tape can hold, and a callback for each other one."""
        logs, callbacks = {}, []
        for term, graph in self.terms.items():
            try:
                logs[term] = trace(graph)
            except Untraceable:
                if term not in self._callbacks:
                    self._callbacks[term] = Callback(self.model, term)
                callbacks.append(self._callbacks[term].term(trace))
        return logs, callbacks

    def _top_level(self) -> list[TensorVariable]:
        """Return the variables whose priors depend on no other."""
        free = set(self.model.free_RVs)
        return [rv for rv in self.sampled if free.isdisjoint(ancestors(rv.owner.inputs))]

    def _assays(
        self, hierarchy: Hierarchy, inputs: Mapping[TensorVariable, Slots]
    ) -> dict[str, np.ndarray]:
        """Return each entry's target, for the variables that have a number or a few for each."""
        found = {}
        for rv, slots in inputs.items():
            dim, *_ = self.model.named_vars_to_dims.get(rv.name) or [""]
            few = np.prod(slots.shape[1:]) <= _MOST_TERMS
            if few and dim in hierarchy.levels and dim.endswith("target"):
                found[rv.name] = hierarchy.levels[dim]["target_id"]
        return found


def _shared_values(part: Hierarchy) -> dict[str, Any]:
    """Return a part's lengths and columns, by the names of the graph's shared variables."""
    values: dict[str, Any] = {dim: np.int64(part.size(dim)) for dim in part.levels}
    for dim, level in part.levels.items():
        values |= {f"{dim}.{name}": column for name, column in level.items()}
    return values


def _reach(hierarchy: Hierarchy, samples: np.ndarray) -> np.ndarray:
    """A reference's guide moves every target's samples, and so does the guide of phases."""
    targets, options = hierarchy.rows["target"][0], hierarchy.options
    everywhere = targets.target.isin(options.reference).to_numpy() | (options.phases > 1)
    owners = hierarchy.levels["target_sample"]["target_id"][samples]
    return (owners == np.arange(len(targets))[:, None]) | everywhere[:, None]


def _initial_value(model: pm.Model, rv: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return a variable's initial value, as it is and transformed."""
    given, transform = model.rvs_to_initial_values[rv], model.rvs_to_transforms[rv]
    value = support_point(rv) if given is None or isinstance(given, str) else pt.as_tensor(given)
    return value, transform.forward(value, *rv.owner.inputs) if transform else value


def _label(model: pm.Model, part: Hierarchy, name: str, position: int) -> str:
    if name not in model:
        return ""
    dims = model.named_vars_to_dims.get(name) or ()
    labels = [part.labels(dim) if dim in part.rows else model.coords.get(dim) for dim in dims]
    if not all(labels) or not dims:
        return f"{name}[{position}]" if model[name].ndim else name
    where = np.unravel_index(position, [len(each) for each in labels])
    return f"{name}[{', '.join(str(each[i]) for each, i in zip(labels, where, strict=True))}]"
