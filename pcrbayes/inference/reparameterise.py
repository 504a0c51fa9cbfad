"""Coordinates in which a hierarchical model has no funnels. They leave its posterior as it is.

The sampled variables are split into hyperparameters θ, such as SDs, and a latent field x of
locations: rates, plates' effects, coefficients, and any group-level effects. Given θ, the
`residuals` make x approximately Normal(m(θ), Q(θ)⁻¹), and the sampler moves u, where

    x = m(θ) + L(θ)⁻ᵀ u,    Q = L·Lᵀ

This is the Laplace transport map of Osmundsen, Kleppe and Liesenfeld (arXiv:1812.07929). An effect
on which the data say little is thereby non-centred, one that they pin down is centred, and all
between are partly so. The mode in (θ, u) is near the marginal mode of θ, whereas at the joint mode
in (θ, x) the SD of a centred hierarchy is zero. The Jacobian is exact, so errors in m and Q cost
only speed.

m is one Gauss–Newton step from a fixed point x₀, which is found by iteratively reweighted least
squares. A Ct depends on the product of a rate and a number of cycles, which one step misses. So the
variables that are linear in ln λ then take a second step, for what the others left unexplained.
That is a shear, whose Jacobian is 1.

A target's threshold is a location, but it is put among the hyperparameters. Data often leave it
uncertain by several cycles, and it sets how few molecules each well holds, on which Q depends. So
is a rate that the wells do not measure, which is uncertain by a tenth and scales every residual.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pcrbayes.inference.cholesky import factorise
from pcrbayes.inference.linearise import RIDGE, Linearisation
from pcrbayes.inference.marginalise import Marginal
from pcrbayes.inference.residuals import prior_residuals, well_residuals
from pcrbayes.inference.summaries import with_loadings, with_summary
from pcrbayes.inference.tape.algebra import Partials, ancestors, substitute
from pcrbayes.inference.tape.program import Program
from pcrbayes.inference.tape.recording import Expression
from pcrbayes.inference.traced_model import Family
from pcrbayes.inference.variance_sums import paired

# Levenberg's damping keeps a variable that is not linear within about this distance of x₀. The
# residuals miss that a plate's shift of several cycles would leave its weak wells too few
# molecules. Values from 0.6 to 1 removed four fifths of the divergences of two-plate designs.
_TRUST_RADIUS = 0.8


@dataclass(frozen=True, eq=False)
class Reparameterisation:
    """For each sampled input: the sampler's coordinate, and the input's `value` as a function.

    Attributes
    ----------
    log_jacobian
        Terms whose sum is ln |∂value/∂coordinates|.
    scale
        About how far each input moves for a unit of its coordinate.
    linear
        Marks the inputs of the field that are linear in ln λ, for which the map is nearly exact.
    unresolved
        The terms that tie several variables together in a way that the map does not allow for. The
        joint mode may then be degenerate, and must not be used to precondition the sampler.
    """

    coordinates: Expression
    value: Expression
    log_jacobian: Expression
    scale: np.ndarray
    linear: np.ndarray
    unresolved: list[str]


def reparameterise(
    marginal: Marginal, top_level: np.ndarray, first_targets: Collection[int] = ()
) -> Reparameterisation:
    """Return the map.

    Parameters
    ----------
    top_level
        Marks the sampled inputs that belong to a target as a whole. Where there is a choice they
        are eliminated last, so that their coordinates stand for their marginal distributions.
    first_targets
        The variables of these targets are mapped first, from their own wells and a summary of the
        others'. That keeps the factorisation sparse when many other targets depend on them.
    """
    tape, sampled = marginal.model.tape, marginal.sampled
    of_priors, term = prior_residuals(marginal)
    of_wells, amounts = well_residuals(marginal)
    system = Linearisation.of(tape.concatenate([sampled, amounts]), of_priors + of_wells)
    of_targets, thresholds = (
        np.pad(x, (0, len(amounts))) for x in (top_level, _thresholds(marginal))
    )
    rates = of_targets & system.in_field & ~system.linear & ~thresholds
    taken_out = (of_targets & thresholds) | system.unmeasured(rates)
    system = system.without(taken_out)
    in_field = system.in_field
    unresolved = _unresolved(marginal, term[system.rows_of(in_field)[: len(term)]])

    first = system.variables_of(np.isin(system.residuals.target, list(first_targets)))
    rest = in_field & ~first
    inputs = system.inputs.replaced(taken_out, tape.inputs(system.point[taken_out]))
    coordinates, value = paired(marginal, system, inputs)
    if first.any():
        system = with_summary(system, ~system.rows_of(rest), first & ~system.linear)
        system = with_loadings(system, system.rows_of(rest), first & system.linear)
    # The summaries' own inputs go with the first targets, and are held at their mean.
    coordinates, value = (
        tape.concatenate([each, system.inputs[len(inputs) :]]) for each in (coordinates, value)
    )
    added = np.ones(len(value) - len(inputs), bool)
    first, rest, in_field = np.r_[first, added], np.r_[rest, ~added], system.in_field
    coordinates = coordinates.replaced(in_field, tape.inputs(np.zeros(in_field.sum())))
    value = value.replaced(in_field, system.point[in_field])
    precision = tape.expression(np.ones(len(value)))
    rank = np.r_[1 + 2 * top_level, np.zeros(len(amounts), int), 2 * added]
    for stage, rows in ((first, ~system.rows_of(rest)), (rest, system.rows_of(rest))):
        if stage.any():
            moved, diagonal = _mapped(system, value, rows, stage, rank, coordinates[stage])
            value, precision = value.replaced(stage, moved), precision.replaced(stage, diagonal)

    coordinates, value, precision = (x[: len(sampled)] for x in (coordinates, value, precision))
    scale = Program.of(coordinates, precision)(coordinates.value) ** -0.5
    linear = (in_field & system.linear)[: len(sampled)]
    return Reparameterisation(coordinates, value, -0.5 * precision.log(), scale, linear, unresolved)


def _mapped(
    system: Linearisation,
    point: Expression,
    rows: np.ndarray,
    field: np.ndarray,
    rank: np.ndarray,
    noise: Expression,
) -> tuple[Expression, Expression]:
    """Return the variables of `field` as functions of `noise`, and their precisions D.

    They are found from some `rows` of the residuals. `point` has x₀ for them, and the values of the
    other inputs.
    """
    inputs, residuals = system.inputs, system.residuals

    def evaluated(outputs: list[Expression], at: Expression) -> list[Expression]:
        changed = at.slots != inputs.slots
        return substitute(outputs, inputs[changed], at[changed])

    jacobian = system.jacobian.where(rows[system.jacobian.row] & field[system.jacobian.leaf])
    residual, weight, slopes = evaluated([residuals.value, residuals.weight, jacobian.value], point)
    jacobian = jacobian._replace(value=slopes)
    ridge = RIDGE + ~system.linear[field] / _TRUST_RADIUS**2
    factor = factorise(_columns(jacobian, field), weight, ridge, rank[field])
    step = (0.0 * inputs).replaced(field, factor.solve(residual, noise))

    nonlinear, linear = field & ~system.linear, field & system.linear
    [actual] = evaluated([residuals.value], point + step * nonlinear)
    change = (slopes * (step * nonlinear)[jacobian.leaf]).sum_by(jacobian.row, len(rows))
    curved = system.rows_of(nonlinear) & (residuals.target >= 0)
    shear = factorise(_columns(jacobian, linear), weight, RIDGE, rank[linear])
    step = step.replaced(linear, step[linear] + shear.solve((actual - residual - change) * curved))
    return (point + step)[field], factor.diagonal


def _columns(jacobian: Partials, chosen: np.ndarray) -> Partials:
    """Keep some columns, and number them from 0."""
    kept = jacobian.where(chosen[jacobian.leaf])
    return kept._replace(leaf=np.cumsum(chosen)[kept.leaf] - 1)


def _ties_variables(marginal: Marginal, term: Expression) -> bool:
    used = ancestors(term)
    return sum(used[value.slots].any() for value in marginal.model.values.values()) > 1


def _thresholds(marginal: Marginal) -> np.ndarray:
    """Mark the sampled inputs that move the wells' log yields, but not their rates.

    One whose prior has other variables is left out, because it may be part of a centred hierarchy.
    """
    tape, observations = marginal.model.tape, marginal.integral.observations
    chosen = ancestors(tape[observations["y"]]) & ~ancestors(tape[observations["rate"]])
    for term in marginal.terms.values():
        if _ties_variables(marginal, term):
            chosen &= ~ancestors(term)
    return chosen[marginal.sampled.slots]


def _unresolved(marginal: Marginal, resolved: np.ndarray) -> list[str]:
    """Name the priors and potentials of several variables that gave the field no residual."""
    model, names = marginal.model, []
    observed = {rv.name for rv in model.model.observed_RVs}
    for position, (name, term) in enumerate(marginal.terms.items()):
        flat = name in model.priors and model.priors[name].family is Family.SOFT_LOG_UNIFORM
        is_allowed_for = flat or position in resolved or name in observed
        if not is_allowed_for and _ties_variables(marginal, term):
            names.append(name)
    return names
