"""A few residuals that stand for many, so that reference targets can be reparameterised first.

Every target of a study depends on its reference's rate and amounts. One factorisation for all of
them would be dense. So the reference is mapped from its own residuals and from Gaussian summaries
of the other targets' residuals, which are computed once, at x₀.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pcrbayes.inference.linearise import RIDGE, Linearisation
from pcrbayes.inference.residuals import Residuals
from pcrbayes.inference.tape.algebra import Partials
from pcrbayes.inference.tape.recording import Expression

# In `with_loadings`, an eigenvector of the loadings' precision matrix, scaled to a unit diagonal,
# is a column of V if its eigenvalue is below the first of these. The second is the most columns.
_FREE, _MOST_FREE = 0.5, 24


def with_summary(system: Linearisation, rows: np.ndarray, variables: np.ndarray) -> Linearisation:
    """Add a residual for each of some variables, which sums up what all but `rows` say of it.

    With it, those rows alone give the variable the marginal mean and variance that all do.
    """
    if not variables.any() or not np.isfinite(system.values).all():
        return system
    total, total_step = system.marginal(np.ones_like(rows), variables)
    partial, partial_step = system.marginal(rows, variables)
    weight = np.maximum(total - partial, RIDGE)
    centre = system.point[variables] + (total * total_step - partial * partial_step) / weight
    units = sparse.eye_array(len(variables), format="csr")[variables].tocoo()
    return _with_rows(system, units, centre, system.inputs.tape.expression(weight))


def with_loadings(system: Linearisation, rows: np.ndarray, variables: np.ndarray) -> Linearisation:
    """Add residuals that sum up what some `rows` say of the reference amounts, `variables`.

    Each row depends on them through one sample's loading L. The rows fix L but for the few
    directions V that their own coefficients absorb, such as the overall level. So the summary
    is r = L − c − Vη, where η are new inputs.
    """
    residual, weight, slopes = np.split(system.values, [len(rows), 2 * len(rows)])
    row, column, _ = system.jacobian
    matrix = sparse.csr_array((slopes * rows[row], (row, column)), (len(rows), len(variables)))
    of_references = matrix @ sparse.diags_array(1.0 * variables)
    if not np.isfinite(system.values).all() or not (used := of_references.sum(axis=1) != 0).any():
        return system
    in_loadings, loadings = _factorised(of_references)

    # The precision and the gradient of L, with the rows' other variables integrated out.
    other_wells = ~rows & (system.residuals.target >= 0)
    others = system.variables_of(rows) & ~system.variables_of(other_wells)
    normal, pull = system.normal_equations(system.values, 1.0 * rows, others)
    cross = ((matrix @ sparse.diags_array(1.0 * others)).T * weight @ in_loadings).toarray()
    solved = splu(normal).solve(cross)
    precision = (in_loadings.T * weight @ in_loadings).toarray() - cross.T @ solved
    gradient = -in_loadings.T @ (weight * residual) - solved.T @ pull

    step, free = _newton_step(precision, gradient)
    # The weights are constants, since each target's SDs would otherwise affect all the others.
    # They allow for residuals that scatter more than the initial SDs imply.
    excess = max(np.mean((weight * residual**2)[used]), 1.0)
    total = system.inputs.tape.expression(np.maximum(precision.diagonal(), RIDGE) / excess)
    added = sparse.hstack([loadings, sparse.coo_array(-free)], format="coo")
    wider = _with_inputs(system, free.shape[1])
    return _with_rows(wider, added, loadings @ system.point + step, total)


def _factorised(matrix: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Write the derivatives in the references' amounts as those in L, times those of L."""
    factor = matrix.sum(axis=1)
    used = np.flatnonzero(factor)
    _, example, sample = np.unique(
        abs(matrix[used]).argmax(axis=1), return_index=True, return_inverse=True
    )
    in_loadings = sparse.csr_array((factor[used], (used, sample)), (len(factor), len(example)))
    return in_loadings, sparse.diags_array(1 / factor[used[example]]) @ matrix[used[example]]


def _newton_step(precision: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a step in L that is damped where the precision is low, and those directions, V."""
    scale = np.maximum(precision.diagonal(), RIDGE) ** -0.5
    shares, vectors = np.linalg.eigh(precision * scale * scale[:, None])
    vectors *= scale[:, None]
    free = vectors[:, : min(int((shares < _FREE).sum()), _MOST_FREE)]
    step = vectors / np.maximum(shares, _FREE) @ (vectors.T @ gradient)
    return step, free / np.abs(free).max(axis=0)


def _with_inputs(system: Linearisation, count: int) -> Linearisation:
    """Add so many linear variables to the field, at zero."""
    tape = system.inputs.tape
    return replace(
        system,
        inputs=tape.concatenate([system.inputs, tape.inputs(np.zeros(count))]),
        in_field=np.r_[system.in_field, np.ones(count, bool)],
        linear=np.r_[system.linear, np.ones(count, bool)],
        point=np.r_[system.point, np.zeros(count)],
    )


def _with_rows(
    system: Linearisation, matrix: sparse.coo_array, centre: np.ndarray, weight: Expression
) -> Linearisation:
    """Add the residuals ``matrix @ inputs - centre``."""
    tape, count = system.inputs.tape, len(centre)
    matrix.eliminate_zeros()
    added = (system.inputs[matrix.col] * matrix.data).sum_by(matrix.row, count) - centre
    row, column, value = system.jacobian
    jacobian = Partials(
        np.r_[row, len(system.residuals.target) + matrix.row],
        np.r_[column, matrix.col],
        tape.concatenate([value, tape.expression(matrix.data)]),
    )
    residuals = system.residuals + Residuals(added, weight, np.full(count, -1))
    return replace(system, residuals=residuals, jacobian=jacobian)
