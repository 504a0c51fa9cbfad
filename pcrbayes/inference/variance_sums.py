"""Coordinates for two SDs of which the data give only the sum of the variances.

With one well for each sample, the wells' own noise and the samples' scatter are such a pair. If a
and b are the logs of their contributions, the posterior is a narrow ridge that bends at a right
angle, where NUTS diverges. It is straight in the coordinates

    s = ½ ln(exp 2a + exp 2b),    d = b − a

The Jacobian of this change is 1, so a poor choice of pairs costs only speed.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from pcrbayes.inference.linearise import Linearisation
from pcrbayes.inference.marginalise import Marginal
from pcrbayes.inference.tape.algebra import descendants, partials
from pcrbayes.inference.tape.program import Program
from pcrbayes.inference.tape.recording import Expression

# Two SDs are a pair if the correlation in their Fisher information is above the first of these,
# and if they are measured as well as by so many residuals with no other variance.
_CORRELATION, _RESIDUALS = 0.97, 12


def paired(
    marginal: Marginal, system: Linearisation, inputs: Expression
) -> tuple[Expression, Expression]:
    """Return `inputs` twice: with s and d in place of each pair, and with the pair's values."""
    pairs, tape = _pairs(marginal, system), inputs.tape
    if pairs.empty:
        return inputs, inputs
    first, second = (np.isin(np.arange(len(inputs)), pairs[x]) for x in ("first", "second"))
    order, gap = np.argsort(pairs.second.to_numpy()), pairs.gap.to_numpy()
    # Both coordinates start at zero, where the SDs have their initial values.
    s, d = (tape.inputs(np.zeros(len(pairs))) for _ in range(2))
    change = s - 0.5 * ((2.0 * (d + gap)).softplus() - np.logaddexp(0, 2 * gap))
    values = inputs.replaced(first, change + system.point[first])
    values = values.replaced(second, (change + d)[order] + system.point[second])
    return inputs.replaced(first, s).replaced(second, d[order]), values


def _pairs(marginal: Marginal, system: Linearisation) -> pd.DataFrame:
    """Return the positions of each pair, sorted by the `first`, and the initial `gap` b − a."""
    integral, inputs = marginal.integral, system.inputs
    wells = np.bincount(integral.tube_of_observation, integral.observations["count"])
    target = marginal.target[integral.sample_of_tube[: len(wells)]]
    unreplicated = np.setdiff1d(target, target[wells > 1])
    rows = np.isin(system.residuals.target, unreplicated)
    if rows.sum() < _RESIDUALS:
        return pd.DataFrame()
    # For a log SD, this derivative is its share of the residual's variance.
    shares = partials(-0.5 * system.residuals.weight[rows].log(), descendants(inputs))
    column = inputs.slots.searchsorted(shares.leaf)
    values = Program.of(inputs, shares.value)(system.point) * ~system.in_field[column]
    matrix = sparse.csr_array((values, (shares.row, column)), (rows.sum(), len(inputs)))
    information = sparse.coo_array(matrix.T @ matrix)
    size, (i, j) = np.sqrt(information.diagonal()), information.coords
    table = pd.DataFrame({"first": i, "second": j, "total": size[i] + size[j]})
    alike = (size[i] > size[j]) & (information.data > _CORRELATION * size[i] * size[j])
    table = table[alike & (table.total**2 > _RESIDUALS)].sort_values("total", ascending=False)
    table = table[~table["first"].isin(table.second)].drop_duplicates("first")
    table = table.drop_duplicates("second").sort_values("first")
    return table.assign(gap=np.log(size[table.second] / size[table["first"]]) / 2)
