"""The latent field of a marginal density, and the point x₀ at which it is linearised."""

from dataclasses import dataclass, replace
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

# Every variable of the field gets this precision about its initial value, which stands in for a
# flat prior.
RIDGE = 15.0**-2
# The search for x₀: its most iterations, the step in SDs at which it stops, and its longest step in
# a variable that is not linear.
_ITERATIONS, _TOLERANCE, _LONGEST_STEP = 20, 0.1, 1.0
# In `with_loadings`, an eigenvector of the loadings' precision matrix, scaled to a unit diagonal,
# is a column of V if its eigenvalue is below the first of these. The second is the most columns.
_FREE, _MOST_FREE = 0.5, 24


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

    def _newton(
        self, values: np.ndarray, point: np.ndarray, weights: np.ndarray, moving: np.ndarray
    ) -> tuple:
        """Return the normal matrix and minus the gradient, from the result of `_program`.

        `weights` multiply the residuals' own, and only the `moving` variables have derivatives.
        """
        count, (row, column, _) = len(weights), self.jacobian
        residual, weight, slopes = np.split(values, [count, 2 * count])
        matrix = sparse.csr_array((slopes * moving[column], (row, column)), (count, len(point)))
        weighted = matrix.T * (weight * weights)
        normal = weighted @ matrix + RIDGE * sparse.eye_array(len(point))
        return normal.tocsc(), RIDGE * (self.inputs.value - point) * moving - weighted @ residual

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
            normal, pull = self._newton(values, point, robust, self.linear | (iteration > 0))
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

    def with_summary(self, rows: np.ndarray, variables: np.ndarray) -> Self:
        """Add a residual for each of some variables, which sums up what all but `rows` say of it.

        With it, those rows alone give the variable the marginal mean and variance that all do.
        """
        values, chosen, tape = (
            self._program()(self.point),
            np.flatnonzero(variables),
            self.inputs.tape,
        )
        if not np.isfinite(values).all():
            return self
        units = sparse.eye_array(len(self.inputs), format="csc")[:, chosen].toarray()
        precisions, steps = [], []
        for weights in (np.ones(len(rows)), 1.0 * rows):
            normal, pull = self._newton(values, self.point, weights, self.in_field)
            solve = splu(normal).solve
            precisions.append(1 / solve(units)[chosen].diagonal())
            steps.append(solve(pull)[chosen])
        weight = np.maximum(precisions[0] - precisions[1], RIDGE)
        centre = self.point[chosen] + (precisions[0] * steps[0] - precisions[1] * steps[1]) / weight
        return self._with_rows(sparse.coo_array(units.T), centre, tape.expression(weight))

    def with_loadings(self, rows: np.ndarray, variables: np.ndarray) -> Self:
        """Add residuals that sum up what some `rows` say of the reference amounts, `variables`.

        Each row depends on them through one sample's loading L. The rows fix L but for the few
        directions V that their own coefficients absorb, such as the overall level. So the summary
        is r = L − c − Vη, where η are new inputs.
        """
        values, tape = self._program()(self.point), self.inputs.tape
        residual, weight, slopes = np.split(values, [len(rows), 2 * len(rows)])
        row, column, _ = self.jacobian
        matrix = sparse.csr_array((slopes * rows[row], (row, column)), (len(rows), len(variables)))
        of_references = matrix @ sparse.diags_array(1.0 * variables)
        factor = of_references.sum(axis=1)
        if not np.isfinite(values).all() or not len(used := np.flatnonzero(factor)):
            return self
        _, example, sample = np.unique(
            abs(of_references[used]).argmax(axis=1), return_index=True, return_inverse=True
        )
        loadings = sparse.diags_array(1 / factor[used[example]]) @ of_references[used[example]]

        # The precision and the gradient of L, with the rows' other variables integrated out.
        own = sparse.csr_array((factor[used], (used, sample)), (len(rows), len(example)))
        others = self.variables_of(rows) & ~self.variables_of(~rows & (self.residuals.target >= 0))
        normal, pull = self._newton(values, self.point, 1.0 * rows, others)
        cross = ((matrix @ sparse.diags_array(1.0 * others)).T * weight @ own).toarray()
        solved = splu(normal).solve(cross)
        precision = (own.T * weight @ own).toarray() - cross.T @ solved
        gradient = -own.T @ (weight * residual) - solved.T @ pull

        scale = np.maximum(precision.diagonal(), RIDGE) ** -0.5
        shares, vectors = np.linalg.eigh(precision * scale * scale[:, None])
        vectors, count = vectors * scale[:, None], min(int((shares < _FREE).sum()), _MOST_FREE)
        step = vectors / np.maximum(shares, _FREE) @ (vectors.T @ gradient)
        free = vectors[:, :count] / np.abs(vectors[:, :count]).max(axis=0)
        # The weights are constants, since each target's SDs would otherwise affect all the others.
        # They allow for residuals that scatter more than the initial SDs imply.
        total = tape.expression(scale**-2 / max(np.mean((weight * residual**2)[used]), 1.0))
        wider = replace(
            self,
            inputs=tape.concatenate([self.inputs, tape.inputs(np.zeros(count))]),
            in_field=np.r_[self.in_field, np.ones(count, bool)],
            linear=np.r_[self.linear, np.ones(count, bool)],
            point=np.r_[self.point, np.zeros(count)],
        )
        added = sparse.hstack([loadings, sparse.coo_array(-free)], format="coo")
        return wider._with_rows(added, loadings @ self.point + step, total)

    def _with_rows(self, matrix: sparse.coo_array, centre: np.ndarray, weight: Expression) -> Self:
        """Add the residuals ``matrix @ inputs - centre``."""
        tape, count = self.inputs.tape, len(centre)
        matrix.eliminate_zeros()
        added = (self.inputs[matrix.col] * matrix.data).sum_by(matrix.row, count) - centre
        row, column, value = self.jacobian
        jacobian = Partials(
            np.r_[row, len(self.residuals.target) + matrix.row],
            np.r_[column, matrix.col],
            tape.concatenate([value, tape.expression(matrix.data)]),
        )
        residuals = self.residuals + Residuals(added, weight, np.full(count, -1))
        return replace(self, residuals=residuals, jacobian=jacobian)
