"""The input tables of the quadrature and its working memory, as NumPy record types.

All parameters arrive in one vector, `values`. A field that is described below as a position holds
an index into that vector, and the gradient is added at the same index of another. So one compiled
function serves every design.

The notation is that of `pcrbayes.kernels.ct.noisy`: λ is the mean number of molecules in a well,
y = ln x − z(Ct) is the log number that a Ct implies, φ is the dispersion and s is the noise.
"""

from typing import Any, NamedTuple

import numpy as np

# A block is this many consecutive grid nodes, which SIMD instructions evaluate together.
LANES = 8
# The maximum number of blocks for one tube or one amount. The usual number is one to four.
MOST_BLOCKS = 160
# The largest number of molecules that gets its own term in the sum over a Poisson start.
COUNTS = 32

# The likelihood of a tube's wells: the noisy one with a Poisson or a fixed start, or the classical
# standard curve with normal residuals and logistic detection.
POISSON, FIXED, NORMAL = 0, 1, 2
# The parameters of `other_products`, in their order: q, m and κ of the non-specific product, and
# a₀, ρ and d of the late artefacts.
OTHER_PARAMETERS = 6
SHARE, LOG_YIELD, SD, ARTEFACT_SHARE, ARTEFACT_RATIO, ARTEFACT_DELAY = range(OTHER_PARAMETERS)


def _record(integers: str = "", floats: str = "", per_node: str = "", **arrays: tuple) -> np.dtype:
    """Build a record type from field names, separated by spaces and grouped by their type."""
    fields: list[tuple] = [(name, "i8") for name in integers.split()]
    fields += [(name, "f8") for name in floats.split()]
    fields += [(name, "f8", LANES) for name in per_node.split()]
    return np.dtype([*fields, *((name, *form) for name, form in arrays.items())], align=True)


# The sizes of the problem.
# - samples, tubes, observations: the number of rows in each table.
# - values: the length of the parameter vector.
# - most_tubes, most_observations: the largest number of each in any one sample.
HEAD = _record("samples tubes observations values most_tubes most_observations")
# One sample. The prior of its log amount is soft log-uniform if `width` is positive. Otherwise it
# is normal with mean `centre` + `shift`, and an SD of zero means that the amount is known.
# - first, last: its rows of the table of tubes, as a half-open range.
# - centre, sd: the positions of the normal prior's mean and SD.
# - rate: the position of the amplification rate, which scales the soft log-uniform prior.
# - shift: a constant that is added to the normal prior's mean.
# - start, width, depth: the soft log-uniform prior is flat from about `start` − `depth` to
#   `start` + `width`. See `pcrbayes.shared_math.amount_prior`.
SAMPLE = _record("first last centre sd rate", "shift start width depth")
# One tube: wells that share a preparation error, or the partitions of one digital well. Each has
# λ = exp(log amount + `log_volume` + `offset` + the tube's error) + `background`.
# - first, last: its rows of the table of observations, as a half-open range.
# - family: POISSON, FIXED or NORMAL.
# - partitions: 1 for the partitions of a digital well. Empty partitions are never outliers.
# - offset: the position of a shift in ln λ.
# - error: the position of the scale of the tube's Student's t error, which may be zero.
# - noise: the position of s.
# - shape: the position of φ, or for NORMAL of the ln λ at which half of the wells are detected.
# - slope: the position of the partitions' crowding factor (zero for none), or for NORMAL of the
#   slope of the log odds of detection in ln λ.
# - outlier, failure: the positions of the probabilities that a well is an outlier, and that it
#   fails to amplify.
# - background: the position of the false-positive rate, in molecules per partition.
# - log_volume: the constant part of ln λ − log amount, from the volume and the dilution.
# - can_fail: 1 if the failure probability applies to this tube, and otherwise 0.
# - other: the positions of the parameters of other products. A share of zero turns one off.
TUBE = _record(
    "first last family partitions offset error noise shape slope outlier failure background",
    "log_volume can_fail",
    other=("i8", OTHER_PARAMETERS),
)
# One distinct observation. Those of a tube are sorted by Ct.
# - kind: OBSERVED, LEFT_CENSORED or RIGHT_CENSORED.
# - y, rate: the positions of y and of the amplification rate, at the Ct or the censoring time.
# - count: the frequency weight, which is the number of wells or partitions with this outcome.
# - can_be_outlier: 1 if the outlier probability applies to it, and otherwise 0.
# - anywhere: its density or probability if Ct were uniform over the run.
OBSERVATION = _record("kind y rate", "count can_be_outlier anywhere")

# The current sample's grid and prior. Node m is at the log amount `origin` + m · `step`.
# - tubes, blocks: the number of its tubes, and of the blocks evaluated for its amount.
# - stride, base: the integral over the amount uses only the nodes `base` + i · `stride`.
# - centre_node: the node nearest to the prior's mean.
# - centre, sd, rate: the prior's parameters. `sd` is infinite for the soft log-uniform prior.
# - last_block: the index of the block below which the integral has a closed form, or NO_BLOCK.
NO_BLOCK = np.iinfo(np.int64).min
GRID = _record("tubes blocks stride base centre_node last_block", "origin step centre sd rate")
# The current values of one tube's parameters, under their names in TUBE, and these fields.
# - informative: whether it has enough positive wells to locate the amount.
# - first_observation: the index of its first observation among those of its sample.
# - blocks: the number of blocks on which its likelihood has been evaluated.
# - centre, precision: the approximate mode of its likelihood in ln λ, and the curvature there.
# - poisson_estimate: the estimate of ln λ from the fraction of positive wells alone.
# - scale: the scale of its error, in grid steps.
# - central_weights: the convolution's weights at lags 0 and 1, and their partials in ln `scale`.
STATE = _record(
    "family partitions informative first_observation blocks",
    "offset error noise shape slope outlier failure background "
    "centre poisson_estimate precision scale",
    central_weights=("f8", 4),
    other=("f8", OTHER_PARAMETERS),
)
# One block of nodes, of either a tube or the amount.
# - index: the block holds the LANES nodes from LANES · `index` on.
# - lanes: always LANES. It is the bound of loops over the block.
# - has_other: whether other products matter at these nodes, so that `d_other` has been set.
# - log_integrand: the log of the integrand, or for a tube an approximation to it. It decides where
#   the grid is extended.
# - log_value: a tube's log likelihood, or the amount's unnormalised log posterior.
# - value: a tube's likelihood, divided by its maximum.
# - weight: the node's posterior probability.
# - d_prior: the partial of the soft log-uniform log prior in the rate, or the node's z-score under
#   a normal prior.
# - d_offset and the rest: the partials of a tube's log likelihood in those parameters. They are in
#   ln s for the noise, and in ln φ for the dispersion.
BLOCK = _record(
    "index lanes has_other",
    per_node="log_integrand log_value value weight "
    "d_prior d_offset d_noise d_shape d_slope d_outlier d_failure d_background",
    d_other=("f8", (OTHER_PARAMETERS, LANES)),
)
# A tube's likelihood averaged over its error, at a block of amounts, and its partial in ln scale.
MESSAGE = _record(per_node="value d_scale")
# The partials of one observation's log likelihood in y and in ln rate, at a block of nodes.
SLOPES = _record(per_node="d_y d_rate")
# One observation's probability conditional on each number of molecules n.
# - last: the largest n whose term is not negligible.
# - y, shape, noise: the y, φ and s for which `terms` was computed.
# - outlier_odds: exp(y / OUTLIER_SCALE), for the logistic distribution of outliers.
# - terms: row n holds the probability and its partials in y, ln φ and ln s, all divided by n!.
GIVEN = _record("last", "y shape noise outlier_odds", terms=("f8", (COUNTS + 4, 4)))
# The indices of the blocks to evaluate, in order. `overflowed` is set if more than MOST_BLOCKS were
# asked for, and `log_max` is the largest log integrand so far.
QUEUE = _record("size overflowed", "log_max", index=("i8", MOST_BLOCKS))
# Scratch space for one block. Fields of one record cannot overlap in memory, which the compiler
# must know in order to vectorise. The per-node fields are, line by line:
# - the inlier distribution's arguments, its probability, and that probability's partials (g_);
# - λ, and functions of it that all of a tube's observations share;
# - intermediate values of Laplace's method;
# - the power series in λ for few molecules, and its partials;
# - the correction to the probability of an empty partition under crowding, and its partials;
# - what `other_products` needs at each λ, and the partial of count · ln p in the inlier's p;
# - the tube's log likelihood, summed over observations, and its partials (d_).
# `first_shape` and `last_shape` are the gamma shapes for which `remainder` was last computed.
WORK = _record(
    "lanes",
    "first_shape last_shape",
    per_node="t size value g_y g_size g_shape g_noise g_slope "
    "log_lam lam empty occupied outlier_factor d_log1p_lam "
    "d excess count_excess remainder remainder_slope "
    "power series series_y series_size series_shape series_noise "
    "empty_correction correction_by_true correction_by_crowded d_correction "
    "no_rise rarely_empty count_variance squared_cv inverse_mean other_fraction sum_mean sum_sd "
    "h h_y h_variance inlier_weight "
    "log_value d_size d_noise d_shape d_slope d_outlier d_failure d_y d_rate",
    g_other=("f8", (OTHER_PARAMETERS, LANES)),
    d_other=("f8", (OTHER_PARAMETERS, LANES)),
)


class Memory(NamedTuple):
    """Arrays of the records above, for one sample at a time."""

    grid: Any
    states: Any  # STATE, by tube
    blocks: Any  # BLOCK, by row and block: row 0 is the amount's, and row j + 1 is tube j's
    messages: Any  # MESSAGE, by block of the amount and by tube
    partials: Any  # SLOPES, by tube, block and observation
    conditionals: Any  # GIVEN, by observation
    tails: Any  # GIVEN, a cache of the last left-censored and right-censored observations
    queue: Any
    work: Any  # WORK: one for a tube's wells, one for a tail, and one for each block of counts
    cumulative_mass: Any  # floats, for `draws.draw`
