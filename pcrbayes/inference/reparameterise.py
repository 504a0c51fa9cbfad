"""Coordinates in which a hierarchical model has no funnels. They leave its posterior as it is.

The sampled variables are split into hyperparameters θ, such as SDs, and a latent field x of
locations: rates, plates' effects, coefficients, and any group-level effects. Given θ, the
`residuals` make x approximately Normal(m(θ), Q(θ)⁻¹), and the sampler moves u, where

    x = m(θ) + L(θ)⁻ᵀ u,    Q = L·Lᵀ

This is the Laplace transport map of Osmundsen, Kleppe and Liesenfeld. An effect on which the data
say little is thereby non-centred, one that they pin down is centred, and all between are partly so.
The mode in (θ, u) is near the marginal mode of θ, whereas at the joint mode in (θ, x) the SD of a
centred hierarchy is zero. The Jacobian is exact, so errors in m and Q cost only speed.

m is one Gauss–Newton step from a fixed point x₀, which is found by iteratively reweighted least
squares. A Ct depends on the product of a rate and a number of cycles, which one step misses. So the
variables that are linear in ln λ then take a second step, for what the others left unexplained.
That is a shear, whose Jacobian is 1.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pcrbayes.inference.cholesky import factorise
from pcrbayes.inference.marginalise import Marginal
from pcrbayes.inference.residuals import Residuals, prior_residuals, well_residuals
from pcrbayes.inference.tape.algebra import Partials, ancestors, descendants, partials, substitute
from pcrbayes.inference.tape.program import Program
from pcrbayes.inference.tape.recording import Expression
from pcrbayes.inference.traced_model import Family
from pcrbayes.kernels.quadrature.convolution import DEGREES_OF_FREEDOM
from pcrbayes.kernels.quadrature.tables import ZERO

# Every variable of the field gets this precision about its initial value, which stands in for a
# flat prior.
_RIDGE = 15.0**-2
# The search for x₀: its most iterations, the step in SDs at which it stops, and its longest step in a
# variable that is not linear.
_ITERATIONS, _TOLERANCE, _LONGEST_STEP = 20, 0.1, 1.0
# With more residuals than this, a target's wells pin down their own weights, so these and their
# derivatives are held constant. That makes the map several times cheaper.
_MANY_RESIDUALS = 400


@dataclass(frozen=True, eq=False)
class Reparameterisation:
    """For each sampled input: the sampler's coordinate, and the input's `value` as a function.

    Attributes
    ----------
    log_jacobian
        Terms whose sum is ln |∂value/∂coordinates|.
    scale
        About how far each input moves for a unit of its coordinate.
    unresolved
        The terms that tie several variables together in a way that the map does not allow for. The
        joint mode may then be degenerate, and must not be used to precondition the sampler.
    """

    coordinates: Expression
    value: Expression
    log_jacobian: Expression
    scale: np.ndarray
    unresolved: list[str]


def reparameterise(
    marginal: Marginal, top_level: np.ndarray, held: np.ndarray, first_targets: Collection[int] = ()
) -> Reparameterisation:
    """Return the map.

    Parameters
    ----------
    top_level, held
        Masks of the sampled inputs: those that belong to a target as a whole, which are eliminated
        last where there is a choice; and those that must be hyperparameters.
    first_targets
        The variables of these targets are mapped first, from their own wells alone. That keeps the
        factorisation sparse when many other targets depend on them.
    """
    tape, sampled = marginal.model.tape, marginal.sampled
    of_priors, term = prior_residuals(marginal)
    of_wells, amounts = well_residuals(marginal)
    residuals, inputs = of_priors + of_wells, tape.concatenate([sampled, amounts])
    jacobian = partials(residuals.value, descendants(inputs))
    jacobian = jacobian.where(jacobian.value.slots != ZERO)
    jacobian = jacobian._replace(leaf=inputs.slots.searchsorted(jacobian.leaf))
    in_field, linear = _classify(residuals, jacobian, inputs)
    in_field[: len(sampled)] &= ~held
    jacobian = jacobian.where(in_field[jacobian.leaf])
    resolved = term[np.isin(np.arange(len(term)), jacobian.row)]
    start, residuals, jacobian = _linearisation(residuals, jacobian, inputs, in_field, linear)

    rank = np.r_[1 + top_level, np.zeros(len(amounts), int)]
    first = np.zeros(len(inputs), bool)
    first[jacobian.leaf[np.isin(residuals.target, list(first_targets))[jacobian.row]]] = True
    coordinates = inputs.replaced(in_field, tape.inputs(np.zeros(in_field.sum())))
    value, precision = inputs, tape.expression(np.ones(len(inputs)))
    rows_left = np.isin(np.arange(len(residuals.target)), jacobian.row)
    for stage, later in ((first, in_field & ~first), (in_field & ~first, np.zeros_like(first))):
        if stage.any():
            rows = rows_left & ~np.isin(
                np.arange(len(rows_left)), jacobian.row[later[jacobian.leaf]]
            )
            rows_left &= ~rows
            system = _System(
                residuals, jacobian, inputs, value.replaced(stage | later, start[stage | later])
            )
            moved, diagonal = system.mapped(rows, stage, linear, rank, coordinates[stage])
            value, precision = value.replaced(stage, moved), precision.replaced(stage, diagonal)

    own = slice(len(sampled))
    coordinates, precision = coordinates[own], precision[own]
    scale = Program.of(coordinates, precision)(coordinates.value) ** -0.5
    log_jacobian = -0.5 * precision.log()
    return Reparameterisation(
        coordinates, value[own], log_jacobian, scale, _unresolved(marginal, resolved)
    )


def _classify(
    residuals: Residuals, jacobian: Partials, inputs: Expression
) -> tuple[np.ndarray, np.ndarray]:
    """Tell which inputs are in the field, and in which the wells' residuals are linear."""
    of_wells, constant = residuals.target[jacobian.row] >= 0, jacobian.value.is_constant

    def has(entries: np.ndarray) -> np.ndarray:
        return np.bincount(jacobian.leaf[entries], minlength=len(inputs)) > 0

    linear, located = ~has(of_wells & ~constant), has(~of_wells & constant)
    is_scale = ancestors(residuals.weight)[inputs.slots]
    # A variable that is not linear needs a prior's residual, to keep its step within bounds.
    return np.where(has(of_wells), linear | located, located & ~is_scale), linear


def _linearisation(
    residuals: Residuals,
    jacobian: Partials,
    inputs: Expression,
    in_field: np.ndarray,
    linear: np.ndarray,
) -> tuple[np.ndarray, Residuals, Partials]:
    """Find x₀ by Gauss–Newton, with θ at its initial value and Student's t weights on the wells.

    Return it, and the residuals and their derivatives as the map should use them.
    """
    tape, count, of_wells = inputs.tape, len(residuals.target), residuals.target >= 0
    evaluate = Program.of(inputs, tape.concatenate([*residuals[:2], jacobian.value]))
    point, robust = inputs.value, np.ones(count)
    values = evaluate(point)
    for iteration in range(_ITERATIONS if in_field.any() and np.isfinite(values).all() else 0):
        residual, weight, slopes = np.split(values, [count, 2 * count])
        if iteration > 1:
            reweighted = (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM + weight * residual**2)
            robust = np.where(of_wells, np.minimum(reweighted, 1), 1)
        # The linear variables may start far off, so they take the first step alone.
        moving = in_field & (linear | (iteration > 0))
        matrix = sparse.csr_array(
            (slopes * moving[jacobian.leaf], jacobian[:2]), (count, len(point))
        )
        weighted = matrix.T * (weight * robust)
        normal = weighted @ matrix + _RIDGE * sparse.eye_array(len(point))
        pull = _RIDGE * (inputs.value - point) * moving - weighted @ residual
        step = spsolve(normal.tocsc(), pull)
        step = np.where(linear, step, step.clip(-_LONGEST_STEP, _LONGEST_STEP))
        if not np.isfinite(moved := evaluate(point + step)).all():
            break
        point, values = point + step, moved
        if iteration > 2 and (np.abs(step) * np.sqrt(normal.diagonal())).max() < _TOLERANCE:
            break

    _, weight, slopes = np.split(values, [count, 2 * count])
    many = of_wells & (np.bincount(residuals.target + 1)[residuals.target + 1] > _MANY_RESIDUALS)
    fixed = many[jacobian.row]
    return (
        point,
        residuals._replace(weight=residuals.weight.replaced(many, weight[many]) * robust),
        jacobian._replace(value=jacobian.value.replaced(fixed, slopes[fixed])),
    )


@dataclass(frozen=True)
class _System:
    """The residuals and their derivatives, to be taken with the `inputs` at some point."""

    residuals: Residuals
    jacobian: Partials
    inputs: Expression
    at: Expression

    def mapped(
        self,
        rows: np.ndarray,
        field: np.ndarray,
        linear: np.ndarray,
        rank: np.ndarray,
        noise: Expression,
    ) -> tuple[Expression, Expression]:
        """Return the variables of `field` as functions of `noise`, and their precisions D."""
        jacobian = self.jacobian.where(rows[self.jacobian.row] & field[self.jacobian.leaf])
        residual, weight, slopes = self._evaluated([*self.residuals[:2], jacobian.value], self.at)
        jacobian = jacobian._replace(value=slopes)
        factor = factorise(_columns(jacobian, field), weight, _RIDGE, rank[field])
        pull = _RIDGE * (self.inputs.value - self.at.value)[field]
        step = (0.0 * self.inputs).replaced(field, factor.solve(residual, pull, noise))

        curved, straight = field & ~linear, field & linear
        [actual] = self._evaluated([self.residuals.value], self.at + step * curved)
        expected = (slopes * (step * curved)[jacobian.leaf]).sum_by(jacobian.row, len(rows))
        bent = np.isin(np.arange(len(rows)), jacobian.row[curved[jacobian.leaf]])
        remainder = (actual - residual - expected) * (bent & (self.residuals.target >= 0))
        shear = factorise(_columns(jacobian, straight), weight, _RIDGE, rank[straight])
        step = step.replaced(straight, step[straight] + shear.solve(remainder))
        return (self.at + step)[field], factor.diagonal

    def _evaluated(self, outputs: list[Expression], at: Expression) -> list[Expression]:
        changed = at.slots != self.inputs.slots
        return substitute(outputs, self.inputs[changed], at[changed])


def _columns(jacobian: Partials, chosen: np.ndarray) -> Partials:
    """Keep some columns, and number them from 0."""
    kept = jacobian.where(chosen[jacobian.leaf])
    return kept._replace(leaf=np.cumsum(chosen)[kept.leaf] - 1)


def _unresolved(marginal: Marginal, resolved: np.ndarray) -> list[str]:
    """Name the priors and potentials of several variables that gave the field no residual."""
    model, names = marginal.model, []
    observed = {rv.name for rv in model.model.observed_RVs}
    for position, (name, term) in enumerate(marginal.terms.items()):
        flat = name in model.priors and model.priors[name].family is Family.SOFT_LOG_UNIFORM
        if len(term) and not (flat or position in resolved or name in observed):
            used = ancestors(term)
            if sum(used[value.slots].any() for value in model.values.values()) > 1:
                names.append(name)
    return names
