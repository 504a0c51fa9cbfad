"""The density that NUTS samples: a model's own, with its samples and tubes integrated out."""

import ctypes
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.transforms import LogTransform
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorType, TensorVariable

from pcrbayes.design.hierarchy import Hierarchy
from pcrbayes.design.nesting import CONSTANTS, nest, pieces
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.errors import InputError
from pcrbayes.inference.guides import OTHER_STARTS, SLOW_START, Guides
from pcrbayes.inference.native import Density, Term
from pcrbayes.inference.readings import add_readings
from pcrbayes.inference.tracing import Slots, Tape, Tracer, Untraceable
from pcrbayes.kernels import tape as codes
from pcrbayes.kernels.integral import entry
from pcrbayes.models.parts import Data
from pcrbayes.results.conditional import LATENT

# The terms of a built model that the integral stands for.
_OBSERVED = ("ct", "positives")
# Up to this many terms of a formula belong to a target's assay, and leap with it.
_MOST_TERMS = 8
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3, ctypes.c_int64)


class Traced(NamedTuple):
    """A part of the wells. The first three mappings take names to slots of the `density`.

    `targets` has the target of each entry, for the variables that have one number or so for each.
    """

    density: Density
    coordinates: Mapping[str, np.ndarray]
    variables: Mapping[str, np.ndarray]
    log_priors: Mapping[str, np.ndarray]
    targets: dict[str, np.ndarray]
    # For each target, the rows of the integral that its assay has a say on.
    reach: np.ndarray

    def plain(self, target: int | None = None) -> Density:
        """Return the density of the coordinates, less any terms that a `target` has no say on."""
        integral, *others = self.density.terms
        if target is not None:
            integral = replace(integral, tables=entry.only(integral.tables, self.reach[target]))
        return replace(self.density, terms=[integral, *others], centre=np.zeros(self.density.size))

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
        starts = [*OTHER_STARTS, *[SLOW_START] * ("ct_sd" not in self.coordinates)]
        offsets = np.zeros((len(starts), self.density.size))
        for offset, start in zip(offsets, starts, strict=True):
            for name in start.keys() & self.coordinates.keys():
                offset[self.coordinates[name]] = start[name]
        return [offset for offset in offsets if offset.any()]


class Marginal:
    """The graphs of that density. They serve the model's wells, and those of any one target."""

    def __init__(self, model: pm.Model, hierarchy: Hierarchy, built: Collection[str]) -> None:
        if model.discrete_value_vars:
            raise InputError("The model has discrete variables, which NUTS cannot sample.")
        self.model, self.hierarchy = model, hierarchy
        add_readings(hierarchy)
        # A latent variable stays if anything that was added to the model depends on it.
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
        data = Data(hierarchy, shared=True)
        self.pieces = pieces(hierarchy.law(PYTENSOR), self.variables, data)
        own = {
            rv.name: model.rvs_to_values[rv].type()
            for rv in self.sampled
            if rv.name in built and rv.name not in hierarchy.options.priors
        }
        guides = Guides(self.variables, own, data, model.dim_lengths, self.pieces.get("y"))

        self.bound = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self.coordinates, self.jacobians = {}, []
        for rv in self.sampled:
            value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
            self.coordinates[rv], self.bound[rv] = value, value
            if transform:
                self.bound[rv] = transform.backward(value, *rv.owner.inputs)
                self.jacobians.append(transform.log_jac_det(value, *rv.owner.inputs))
            guide = guides.of(rv.name, isinstance(transform, LogTransform))
            if guide and rv.name in own:
                self.coordinates[rv] = own[rv.name]
                self.bound[value], jacobian = guide(self.coordinates[rv])
                self.jacobians.append(jacobian)
        self.terms = {
            term: term if term in model.potentials else pm.logp(term, term, warn_rvs=False)
            for term in (*self.sampled, *added)
        }
        self.supports = {rv: _support(model, rv) for rv in model.free_RVs if rv in self.sampled}
        self.compiled: dict[TensorVariable, Callable[[Tracer], Term]] = {}

    def trace(self, hierarchy: Hierarchy) -> Traced:
        data = dict[str, Any]()
        if hierarchy is not self.hierarchy:
            for dim, level in hierarchy.levels.items():
                data[dim] = np.int64(hierarchy.size(dim))
                data |= {f"{dim}.{name}": column for name, column in level.items()}
        centre, tape = self._start(hierarchy.levels["target"], data), Tape()
        # Where the priors fix all that is above the samples, NUTS is given a normal to sample.
        idle = np.zeros(int(not any(x.size for x in centre.values())))
        point = np.concatenate([*(x.ravel() for x in centre.values()), idle])
        inputs, idle = {rv: tape.slots(value) for rv, value in centre.items()}, tape.slots(idle)
        trace = Tracer(
            tape, self.bound | {self.coordinates[rv]: x for rv, x in inputs.items()}, data
        )

        values = [CONSTANTS, *map(trace, self.pieces.values())]
        slots = np.concatenate([tape.slots(value) for value in values])
        nesting = nest(hierarchy, self.pieces)
        terms = [Term(entry.compiled().ctypes, nesting.tables, slots)]
        logs, parts = {}, [trace(jacobian) for jacobian in self.jacobians]
        parts.append(tape.apply(codes.MULTIPLY, tape.apply(codes.MULTIPLY, idle, idle), -0.5))
        for term, graph in self.terms.items():
            try:
                logs[term] = trace(graph)
            except Untraceable:
                if term not in self.compiled:
                    self.compiled[term] = _compile(self.model, term)
                terms.append(self.compiled[term](trace))
        every = np.concatenate([tape.slots(x).ravel() for x in (*parts, *logs.values())])
        total = int(tape.total(every.view(Slots)))
        variables = {name: tape.slots(trace(variable)) for name, variable in self.variables.items()}
        priors = {rv.name: tape.slots(logs[rv]) for rv in self._top_level() if rv in logs}
        density = Density(
            np.concatenate(tape.steps), np.concatenate(tape.constants), total, terms, point
        )
        coordinates = {rv.name: x for rv, x in inputs.items()} | {"": idle}
        dims = {rv: self.model.named_vars_to_dims.get(rv.name) or ("",) for rv in inputs}
        targets = {
            rv.name: hierarchy.levels[dim]["target_id"]
            for rv, (dim, *_) in dims.items()
            if dim in hierarchy.levels
            and dim.endswith("target")
            and np.prod(inputs[rv].shape[1:]) <= _MOST_TERMS
        }
        reach = _reach(hierarchy, nesting.sample)
        return Traced(density, coordinates, variables | {"": idle}, priors, targets, reach)

    def _start(
        self, targets: Mapping[str, np.ndarray], data: dict
    ) -> dict[TensorVariable, np.ndarray]:
        """Return each variable's coordinates where the search for the mode begins."""
        model, centre = self.model, {}
        typical = Tracer(
            Tape(), self.bound | {rv: x[0] for rv, x in self.supports.items()}, data, True
        )
        for rv in self.sampled:
            centre[rv] = np.asarray(typical(self.supports[rv][1]), dtype=float)
            if self.coordinates[rv] is not model.rvs_to_values[rv]:
                centre[rv] = np.zeros_like(centre[rv])
            else:
                centre[rv] = targets.get(f"{rv.name}_start", centre[rv])
        return centre

    def _top_level(self) -> list[TensorVariable]:
        """Return the variables whose priors depend on no other."""
        free = set(self.model.free_RVs)
        return [rv for rv in self.sampled if free.isdisjoint(ancestors(rv.owner.inputs))]


def _reach(hierarchy: Hierarchy, samples: np.ndarray) -> np.ndarray:
    """A reference's guide moves every target's samples, and so does the guide of phases."""
    targets, options = hierarchy.rows["target"][0], hierarchy.options
    everywhere = targets.target.isin(options.reference).to_numpy() | (options.phases > 1)
    owners = hierarchy.levels["target_sample"]["target_id"][samples]
    return (owners == np.arange(len(targets))[:, None]) | everywhere[:, None]


def _support(model: pm.Model, rv: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return a variable's initial value, as it is and transformed."""
    given, transform = model.rvs_to_initial_values[rv], model.rvs_to_transforms[rv]
    value = support_point(rv) if given is None or isinstance(given, str) else pt.as_tensor(given)
    return value, transform.forward(value, *rv.owner.inputs) if transform else value


def _compile(model: pm.Model, term: TensorVariable) -> Callable[[Tracer], Term]:
    """Leave a term that cannot be traced to PyTensor, which the sampler then calls in Python."""
    logp = model.logp([term], jacobian=False)
    roots = [
        x for x in graph_inputs([logp]) if isinstance(x.type, TensorType) and not hasattr(x, "data")
    ]
    inputs = [x.type() for x in roots]
    logp = graph_replace(logp, dict(zip(roots, inputs, strict=True)))
    free = [x for x, root in zip(inputs, roots, strict=True) if root in model.value_vars]
    gradient = pt.concatenate(
        [x.ravel() for x in pt.grad(logp, free, disconnected_inputs="ignore")]
    )
    function, lock = pm.compile(inputs, [logp, gradient], on_unused_input="ignore"), Lock()

    def for_part(trace: Tracer) -> Term:
        arguments = [trace(root) for root in roots]
        slots = np.concatenate([x.ravel() for x in arguments if isinstance(x, Slots)])

        def call(_: int, values: int, out: int, draw: int) -> float:
            flat, slopes = (
                np.ctypeslib.as_array((ctypes.c_double * len(slots)).from_address(x))
                for x in (values, out)
            )
            rest = iter(
                np.split(flat, np.cumsum([x.size for x in arguments if isinstance(x, Slots)]))
            )
            with lock:
                try:
                    value, slopes[:] = function(
                        *(
                            next(rest).reshape(x.shape) if isinstance(x, Slots) else x
                            for x in arguments
                        )
                    )
                except (ArithmeticError, ValueError):  # the sampler counts this step as divergent
                    return np.nan
            return float(value)

        return Term(_CALLBACK(call), np.empty(0), slots)

    return for_part
