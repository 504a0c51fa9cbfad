"""The latent field of a marginal density, and the point x₀ at which it is linearised."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pcrbayes.inference.residuals import Residuals
from pcrbayes.inference.tape.algebra import Partials, ancestors, descendants, partials
from pcrbayes.inference.tape.program import Program
from pcrbayes.inference.tape.recording import Expression
from pcrbayes.kernels.quadrature.convolution import DEGREES_OF_FREEDOM
from pcrbayes.kernels.quadrature.tables import ZERO

# Every variable of the field gets this precision about its current value, which stands in for a
# flat prior. About a fixed value, the terms of many samples would add up, and pull on the assay.
RIDGE = 50.0**-2
# The search for x₀: its most iterations, the step in SDs at which it stops, and its longest step in
# a variable that is not linear.
_ITERATIONS, _TOLERANCE, _LONGEST_STEP = 20, 0.1, 1.0
# The wells measure a variable if they multiply its precision by this, and so halve its SD.
_MEASURED = 4.0


@dataclass(frozen=True)
class Linearisation:
    """Residuals, with their derivatives in the field. `jacobian.leaf` is a position in `inputs`.

    Attributes
    ----------
    in_field, linear
        Masks of the inputs: the locations, as opposed to the scales and other hyperparameters; and
        those in which the wells' residuals are linear, with constant coefficients.
    point
        The inputs at x₀, with the hyperparameters at their initial values.
    """

    inputs: Expression
    residuals: Residuals
    jacobian: Partials
    in_field: np.ndarray
    linear: np.ndarray
    point: np.ndarray

    @classmethod
    def of(cls, inputs: Expression, residuals: Residuals) -> Self:
        jacobian = partials(residuals.value, descendants(inputs))
        jacobian = jacobian.where(jacobian.value.slots != ZERO)
        jacobian = jacobian._replace(leaf=inputs.slots.searchsorted(jacobian.leaf))
        of_wells, constant = residuals.target[jacobian.row] >= 0, jacobian.value.is_constant

        def has(entries: np.ndarray) -> np.ndarray:
            return np.bincount(jacobian.leaf[entries], minlength=len(inputs)) > 0

        linear, located = ~has(of_wells & ~constant), has(~of_wells & constant)
        is_scale = ancestors(residuals.weight)[inputs.slots]
        # A variable that is not linear needs a prior's residual, to keep its step within bounds.
        in_field = np.where(has(of_wells), linear | located, located & ~is_scale)
        jacobian = jacobian.where(in_field[jacobian.leaf])
        return cls(inputs, residuals, jacobian, in_field, linear, inputs.value)._optimised()

    def without(self, variables: np.ndarray) -> Self:
        """Take some variables out of the field, so that they count as hyperparameters."""
        jacobian = self.jacobian.where(~variables[self.jacobian.leaf])
        return replace(self, jacobian=jacobian, in_field=self.in_field & ~variables)

    def unmeasured(self, variables: np.ndarray) -> np.ndarray:
        """Mark those of some variables of the field whose variance the wells barely reduce."""
        result, of_priors = np.zeros_like(variables), self.residuals.target < 0
        if variables.any() and np.isfinite(self.values).all():
            prior, _ = self.marginal(of_priors, variables)
            posterior, _ = self.marginal(np.ones_like(of_priors), variables)
            result[variables] = posterior < _MEASURED * prior
        return result

    def marginal(self, rows: np.ndarray, variables: np.ndarray) -> tuple:
        """Return some variables' marginal precisions and their means less x₀, given some rows."""
        normal, pull = self.normal_equations(self.values, 1.0 * rows, self.in_field)
        solve, units = splu(normal).solve, sparse.eye_array(len(variables), format="csc")
        covariance = solve(units[:, variables].toarray())[variables]
        return 1 / covariance.diagonal(), solve(pull)[variables]

    def rows_of(self, variables: np.ndarray) -> np.ndarray:
        """Mark the residuals that depend on any of these variables."""
        rows = self.jacobian.row[variables[self.jacobian.leaf]]
        return np.bincount(rows, minlength=len(self.residuals.target)) > 0

    def variables_of(self, rows: np.ndarray) -> np.ndarray:
        """Mark the variables of the field on which any of these residuals depend."""
        return (
            np.bincount(self.jacobian.leaf[rows[self.jacobian.row]], minlength=len(self.inputs)) > 0
        )

    def _program(self) -> Program:
        outputs = [self.residuals.value, self.residuals.weight, self.jacobian.value]
        return Program.of(self.inputs, self.inputs.tape.concatenate(outputs))

    @cached_property
    def values(self) -> np.ndarray:
        """The residuals, then their weights, then the Jacobian's entries, all at x₀."""
        return self._program()(self.point)

    def normal_equations(
        self, values: np.ndarray, weights: np.ndarray, moving: np.ndarray
    ) -> tuple:
        """Return the normal matrix and minus the gradient, from the `values` at some point.

        `weights` multiply the residuals' own, and only the `moving` variables have derivatives.
        """
        count, (row, column, _) = len(weights), self.jacobian
        residual, weight, slopes = np.split(values, [count, 2 * count])
        matrix = sparse.csr_array((slopes * moving[column], (row, column)), (count, len(moving)))
        # In COO format, a matrix of one row times a vector would be a scalar.
        weighted = (matrix.T * (weight * weights)).tocsr()
        normal = weighted @ matrix + RIDGE * sparse.eye_array(len(moving))
        return normal.tocsc(), -(weighted @ residual)

    def _optimised(self) -> Self:
        """Find x₀ by Gauss–Newton, with Student's t weights on the wells' residuals."""
        evaluate, target, point = self._program(), self.residuals.target, self.point
        values, count, robust = evaluate(point), len(target), np.ones(len(target))
        for iteration in range(_ITERATIONS if count and np.isfinite(values).all() else 0):
            if iteration > 1:
                squares = values[count : 2 * count] * values[:count] ** 2
                robust = (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM + squares)
                robust = np.where(target >= 0, np.minimum(robust, 1), 1)
            # The linear variables may start far off, so they take the first step alone.
            normal, pull = self.normal_equations(values, robust, self.linear | (iteration > 0))
            step = splu(normal).solve(pull)
            step = np.where(self.linear, step, step.clip(-_LONGEST_STEP, _LONGEST_STEP))
            if not np.isfinite(moved := evaluate(point + step)).all():
                break
            point, values = point + step, moved
            if iteration > 2 and (np.abs(step) * np.sqrt(normal.diagonal())).max() < _TOLERANCE:
                break

        # An outlying residual gets a fixed extra variance, and not a fixed factor. If the SDs
        # turn out to be large enough to explain it, it then has its usual weight again.
        weight, outlying = self.residuals.weight, robust < 1
        extra = (1 / robust[outlying] - 1) / values[count : 2 * count][outlying]
        weight = weight.replaced(outlying, 1.0 / (1.0 / weight[outlying] + extra))
        return replace(self, residuals=self.residuals._replace(weight=weight), point=point)
