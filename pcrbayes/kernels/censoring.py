"""The codes that select a Ct kernel's output: a density, or the probability of a censored value.

A kernel is a compiled scalar function, ``kernel(kind, position, *parameters)``. It returns a log
density or log probability, followed by its partials in the position and in each parameter. `kind`
is one of the first three constants. Add `NONEMPTY` to it to condition a Poisson start on at least
one molecule.
"""

OBSERVED = 0  # log density, per unit of the integrated rate z
LEFT_CENSORED = 1  # log P(Ct <= t)
RIGHT_CENSORED = 2  # log P(Ct > t), which includes the probability of an empty well
NONEMPTY = 4
