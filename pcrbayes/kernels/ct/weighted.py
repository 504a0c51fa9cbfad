"""Sums and integrals of positive terms, with the partial derivatives of their logarithms.

    ∂ ln Σᵢ fᵢ = Σᵢ wᵢ ∂ ln fᵢ,        wᵢ = fᵢ / Σⱼ fⱼ.

A `Term` is ``(exponent, factor, d_y, d_amount, d_dispersion, d_noise)``. Its value is ``factor *
exp(exponent)``, a form that saves a logarithm per term. The other four are the partials of that
value's logarithm in y and in the logarithms of the three parameters. A sum is a `Term` too.
"""

from math import exp, inf, nan

from pcrbayes.kernels.jit import inline, jit, vectorised

type Term = tuple[float, float, float, float, float, float]

ZERO = (-inf, 0.0, 0.0, 0.0, 0.0, 0.0)
FAILED = (nan, nan, nan, nan, nan, nan)
# A sum stops at the first decreasing term below this fraction of it. What is left out is then at
# most a tenth of this.
NEGLIGIBLE = 2e-8


@jit
def add(total: Term, term: Term) -> tuple[Term, float]:
    """Return the sum, and the fraction of it that `term` makes up."""
    if term[0] > total[0]:
        exponent, old, new = term[0], total[1] * exp(total[0] - term[0]), term[1]
    elif term[0] == -inf:
        return total, 0.0
    else:
        exponent, old, new = total[0], total[1], term[1] * exp(term[0] - total[0])
    share = new / (old + new)
    return (
        exponent,
        old + new,
        total[2] + share * (term[2] - total[2]),
        total[3] + share * (term[3] - total[3]),
        total[4] + share * (term[4] - total[4]),
        total[5] + share * (term[5] - total[5]),
    ), share


@vectorised
def weigh(sums: Term, weight: float, term: Term) -> Term:
    """Add a term to running sums of the weights, and of the weights times the partials.

    The exponent of `sums` stays fixed, so that a loop over this can be vectorised.
    """
    return (
        sums[0],
        sums[1] + weight,
        sums[2] + weight * term[2],
        sums[3] + weight * term[3],
        sums[4] + weight * term[4],
        sums[5] + weight * term[5],
    )


@inline
def from_sums(sums: Term) -> Term:
    """Convert the running sums of `weigh` to a `Term`."""
    unit = 1.0 / sums[1]
    return sums[0], sums[1], sums[2] * unit, sums[3] * unit, sums[4] * unit, sums[5] * unit


@jit
def scaled(term: Term, factor: float) -> Term:
    """Multiply a term by a constant."""
    return term[0], term[1] * factor, term[2], term[3], term[4], term[5]
