"""What a Ct kernel is asked for, and the steps that all of them share.

A Ct kernel is ``kernel(kind, position, *parameters) -> (value, *partials)``, with a partial for
the position and for each parameter. `kind` is one of the first three constants, plus `NONEMPTY`
to condition a Poisson start on at least one molecule.
"""

OBSERVED = 0  # log density, per unit of the clock
LEFT_CENSORED = 1  # log P(Ct <= t)
RIGHT_CENSORED = 2  # log P(Ct > t), the empty well included
NONEMPTY = 4
