"""A Gaussian approximation to a marginal density, as weighted residuals: log p ≈ −½ Σ w·r².

The residuals serve only to choose coordinates for the sampler. A poor approximation therefore
costs speed, and never changes the posterior.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pcrbayes.inference.marginalise import Marginal
from pcrbayes.inference.tape.algebra import partials
from pcrbayes.inference.tape.program import Program
from pcrbayes.inference.tape.recording import Expression, Tape
from pcrbayes.kernels import tape as ops
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.quadrature import records
from pcrbayes.kernels.quadrature.records import ARTEFACT_SHARE, LOG_YIELD, SD, SHARE
from pcrbayes.kernels.quadrature.tables import ONE, ZERO
from pcrbayes.shared_math.amount_prior import NOTHING, TYPICAL_RATE

# A Ct this many cycles from its tube's median is left out of the tube's mean.
_NEAR = 1.5
# Above this ln(molecules), a tube's negative wells have failed, and say nothing of its λ.
_FEW_MOLECULES = 3.0
# With fewer negative wells than this in a target's weak tubes, those too may just have failed.
_LEAST_NEGATIVES = 4
# A typical SD of the log of non-specific product, and the least share of a Ct left to the target.
_NONSPECIFIC_SD, _LEAST_SHARE = 0.5, 0.2
# A Ct whose y is below this may be a late artefact, and then counts as a non-detect.
_LATE_Y = -1.5
# No residual's variance is below this.
_LEAST_VARIANCE = 1e-6


class Residuals(NamedTuple):
    """`target` is that of a residual that stands for some wells, and −1 for one of a prior."""

    value: Expression
    weight: Expression
    target: np.ndarray

    def __add__(self, other: "Residuals") -> "Residuals":  # type: ignore[override]
        value, weight = (
            self.value.tape.concatenate(x) for x in zip(self[:2], other[:2], strict=True)
        )
        return Residuals(value, weight, np.r_[self.target, other.target])

    def where(self, chosen: np.ndarray) -> "Residuals":
        return Residuals(self.value[chosen], self.weight[chosen], self.target[chosen])


def prior_residuals(marginal: Marginal) -> tuple[Residuals, np.ndarray]:
    """Return the squares in the log density's terms, and the position of the term of each.

    A normal density, in a prior, a `pm.Potential` or an added observation, has −½((x − μ)/σ)²,
    which gives r = x − μ and w = 1/σ². The weight is −2 times the term's derivative in r², so
    Student's t gets the weight of iteratively reweighted least squares.
    """
    tape, terms = marginal.model.tape, list(marginal.terms.values())
    squares = partials(
        tape.concatenate(terms), _leads_from_square(tape), lambda op, *_: op == ops.SQUARE
    )
    value, weight = tape[tape.left[squares.leaf]], -2.0 * squares.value
    while (ratio := tape.operation[value.slots] == ops.DIVIDE).any():
        top, bottom = (tape[side[value.slots[ratio]]] for side in (tape.left, tape.right))
        value, weight = (
            value.replaced(ratio, top),
            weight.replaced(ratio, weight[ratio] / bottom**2.0),
        )
    concave = _at_start(marginal, weight) > 0
    term = np.repeat(np.arange(len(terms)), list(map(len, terms)))[squares.row]
    return Residuals(value, abs(weight), np.full(len(value), -1)).where(concave), term[concave]


def _leads_from_square(tape: Tape) -> np.ndarray:
    """Mark the squares, and what is made from them by sums, products and ln(1 + x) alone."""
    marked = np.zeros(tape.size, bool)
    for start, stop, operation in tape.blocks:
        if operation == ops.SQUARE:
            marked[start:stop] = True
        elif operation in (ops.ADD, ops.SUBTRACT, ops.MULTIPLY):
            marked[start:stop] = marked[tape.left[start:stop]] | marked[tape.right[start:stop]]
        elif operation in (ops.DIVIDE, ops.KEEP, ops.LOG1P):
            marked[start:stop] = marked[tape.left[start:stop]]
    return marked


def _at_start(marginal: Marginal, outputs: Expression) -> np.ndarray:
    return Program.of(marginal.sampled, outputs)(marginal.sampled.value)


def well_residuals(marginal: Marginal) -> tuple[Residuals, Expression]:
    """Return up to two residuals for each tube, and new inputs that stand for samples' amounts.

    With ℓ = ln λ and p the share of a tube's n wells that are positive, the share gives

        r = ℓ − ln λ̂,    λ̂ = −ln(1 − p),    1/w = (exp λ̂ − 1) / (n λ̂²)

    and the k Cts, through the log yield y = ln x − z(Ct) at their mean, give

        r = y − h(ℓ),    1/w = (s² + (φ + h′) / (1 + exp y)) / k

    Here h(ℓ) = ln(λ / (1 − exp(−λ))) is the log of a positive well's mean count, which is taken to
    be its tangent at λ̂ if some wells are empty, and ℓ otherwise. The tube's error adds to both.

    The Cts of a blank give r = y − m and 1/w = (κ² + s²) / k, where the log yield of non-specific
    product has the mean m and the SD κ. That ties the product's Ct to the plates' shifts.
    """
    tape, integral = marginal.model.tape, marginal.integral
    samples, tubes, row = integral.samples, integral.tubes, integral.sample_of_tube
    counts, y, rate = _outcomes(marginal)
    positive = counts[OBSERVED] + counts[LEFT_CENSORED]
    total, digital = positive + counts[RIGHT_CENSORED], tubes["partitions"] > 0
    lam = -np.log1p(-(positive + 0.5) / (total + 1))
    timed, poisson = counts[OBSERVED] > 0, tubes["family"] == records.POISSON
    sparse = (counts[RIGHT_CENSORED] > 0) & poisson
    sparse &= digital | ((counts[LEFT_CENSORED] == 0) & (_at_start(marginal, y) < _FEW_MOLECULES))
    target = marginal.target[row]
    negatives = np.bincount(target, counts[RIGHT_CENSORED] * (sparse & timed))
    sparse &= digital | (negatives[target] >= _LEAST_NEGATIVES)
    # A wholly negative tube gives only a bound, which is used if its sample has nothing better.
    counted = np.where(positive > 0, sparse | digital, np.bincount(row, positive)[row] == 0)

    # An amount with one residual is integrated out here, and adds its variance to that residual.
    residuals = np.bincount(row, 1 * timed + counted, len(samples))
    flat, normal = samples["width"] > 0, samples["sd"] != ZERO
    explicit = (flat | normal) & (residuals > 1)
    amounts, centre = tape.inputs(samples["start"][explicit]), tape[samples["centre"]]
    amount = centre.replaced(explicit, amounts)
    log_lam = amount[row] + tape[tubes["offset"]]
    scatter = tape[tubes["error"]] ** 2.0 + (tape[samples["sd"]] * ~explicit)[row] ** 2.0
    useful = (explicit | ~flat)[row] & (flat[row] | (_at_start(marginal, log_lam) > NOTHING / 2))
    # A Ct says less of λ, the more of its product may be non-specific.
    share, log_yield = (_at_start(marginal, tape[tubes["other"][:, i]]) for i in (SHARE, LOG_YIELD))
    excess = np.exp(np.minimum(log_yield - _at_start(marginal, y), 0.0)) * share
    of_target = np.maximum(1 - excess, _LEAST_SHARE)

    slope = np.where(sparse, 1 - lam / np.expm1(lam), 1.0)
    intercept = np.where(sparse, np.log(lam / -np.expm1(-lam)) - slope * np.log(lam), 0.0)
    counting = tape[tubes["shape"]] * (tubes["family"] != records.NORMAL) + slope * poisson
    well = tape[tubes["noise"]] ** 2.0 + counting * (-y).sigmoid()
    variance = well / np.maximum(counts[OBSERVED], 1) + scatter * slope**2
    variance = (variance + (_NONSPECIFIC_SD * excess) ** 2) / of_target**2
    intercept -= np.log(of_target)
    # The Cts of single molecules say little of the rate. Least squares would lower it to shrink
    # their scatter, since it lacks the Jacobian from cycles to y.
    at_fixed_rate = y.replaced(
        sparse & timed, (y / rate * _at_start(marginal, rate))[sparse & timed]
    )
    value = at_fixed_rate - intercept - log_lam * slope
    of_cts = Residuals(value, 1.0 / (variance + _LEAST_VARIANCE), target)
    variance = scatter + np.expm1(lam) / (total * lam**2)
    of_shares = Residuals(log_lam - np.log(lam), 1.0 / (variance + _LEAST_VARIANCE), target)
    sd = tape[samples["sd"][explicit & normal]]
    of_amounts = Residuals(
        (amount - centre)[explicit & normal], 1.0 / sd**2.0, np.full(len(sd), -1)
    )
    mean, sd = (tape[tubes["other"][:, i]] for i in (LOG_YIELD, SD))
    variance = sd**2.0 + tape[tubes["noise"]] ** 2.0 + _LEAST_VARIANCE
    of_blanks = Residuals(y - mean, counts[OBSERVED] / variance, target)
    of_blanks = of_blanks.where(timed & (share > 0) & ~flat[row] & ~useful)
    of_wells = of_cts.where(timed & useful) + of_shares.where(counted & useful) + of_blanks
    return of_wells + of_amounts, amounts


def _outcomes(marginal: Marginal) -> tuple[dict[int, np.ndarray], Expression, Expression]:
    """Return each tube's number of wells by kind of censoring, and y and the rate at its mean Ct.

    A tube with no Ct has a y of zero and a rate of one.
    """
    tape, integral = marginal.model.tape, marginal.integral
    table = pd.DataFrame(integral.observations[["kind", "y", "rate", "count"]]).assign(
        tube=integral.tube_of_observation, ct=marginal.ct
    )
    has_artefacts = integral.tubes["other"][table.tube, ARTEFACT_SHARE] != ZERO
    if has_artefacts.any():
        late = has_artefacts & (_at_start(marginal, tape[table.y.to_numpy()]) < _LATE_Y)
        table.loc[late, "kind"] = RIGHT_CENSORED
    counts = {
        kind: np.bincount(table.tube, table["count"] * (table.kind == kind), len(integral.tubes))
        for kind in (OBSERVED, LEFT_CENSORED, RIGHT_CENSORED)
    }
    table = table[table.kind == OBSERVED]
    past_half = 2 * table.groupby("tube")["count"].cumsum() >= counts[OBSERVED][table.tube]
    median = table[past_half].drop_duplicates("tube").set_index("tube")
    gap = table.ct - table.tube.map(median.ct)
    weight = table["count"] * (gap.abs() < _NEAR)
    mean = (gap * weight).groupby(table.tube).sum() / weight.groupby(table.tube).sum()
    y = tape[median.y.to_numpy()] - TYPICAL_RATE * mean.to_numpy(float)
    y = tape[np.full(len(integral.tubes), ZERO)].replaced(median.index.to_numpy(), y)
    rate = np.full(len(integral.tubes), ONE)
    rate[median.index] = median.rate
    return counts, y, tape[rate]
