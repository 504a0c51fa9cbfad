"""The ratio, fractional abundance and linkage of two targets counted in the same digital wells.

The ratio compares the molecules that the wells held, and not the samples' estimated quantities. An
error in a well's volume is the same for both targets, and so cancels.
"""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import chdtri

from pcrbayes.design.indexing import CONCENTRATION, Design
from pcrbayes.design.options import Options
from pcrbayes.errors import InputError
from pcrbayes.io.carried import PAIR_COLUMNS
from pcrbayes.kernels.arrays import NUMPY
from pcrbayes.results import flags
from pcrbayes.results.pointwise import held_signal
from pcrbayes.results.posterior import Posterior, column, intervals
from pcrbayes.shared_math import rain

MEASURES = ("ratio", "fraction", "linkage")
# Two targets share a well if their numbers of partitions agree to this relative tolerance. An
# instrument may reject a few partitions in only one channel. Separate wells differ by more.
_PARTITION_TOLERANCE = 0.01
# The significance level of the test that replicate wells have the same ratio.
_HETEROGENEITY_ALPHA = 0.01
_INHERITED = ("indistinguishable from blank", "heavy rain", "doubtful calls", "stray well")
_DOUBLES = ["doubles", "fewest_doubles", "most_doubles"]

# The rows of a target and of its partner, aligned by well.
type Pair = tuple[pd.DataFrame, pd.DataFrame]


def shared_wells(design: Design, options: Options) -> list[Pair]:
    """Return the shared wells of every pair of targets that were counted in the same partitions."""
    if design.digital is None or (design.qpcr is None and options.likelihood is not None):
        return []
    keys, wells = ["plate", "well", "sample"], design.digital.tubes.query("role != 'blank'")
    wells = wells.drop_duplicates([*keys, "target"], keep=False).set_index(keys, drop=False)
    wells = wells[wells.index.duplicated(keep=False)].rename_axis([None] * len(keys))
    targets = dict(iter(wells.groupby("target", sort=False)))
    order = sorted(targets, key=lambda name: name in options.reference)
    pairs = []
    for first, second in combinations(map(targets.__getitem__, order), 2):
        if len(common := first.index.intersection(second.index, sort=False)):
            one, other = (rows.loc[common].reset_index(drop=True) for rows in (first, second))
            one = one.join(_doubles(design.wells.loc[one.row], other.target[0]))
            same_partitions = np.isclose(
                one.partitions, other.partitions, rtol=_PARTITION_TOLERANCE
            )
            pairs += [(one, other)] * bool((same_partitions | one.doubles.notna()).all())
    return pairs


def _doubles(wells: pd.DataFrame, partner: str) -> pd.DataFrame:
    """Return the best, lowest and highest counts of double positives with `partner`, or NaN."""
    counts = np.full((len(wells), len(_DOUBLES)), np.nan)
    for suffix in wells.filter(regex=r"^partner(_\d+)?$").columns.str.removeprefix("partner"):
        pair_columns = wells.reindex(columns=[name + suffix for name in PAIR_COLUMNS]).to_numpy()
        counts[pair_columns[:, 0] == partner] = pair_columns[pair_columns[:, 0] == partner, 1:]
    return pd.DataFrame(counts, columns=_DOUBLES).ffill(axis=1)


def pairs_table(posterior: Posterior, summary: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Return the table of `Fit.pairs`, with a row for each sample, pair of targets and measure."""
    if not (pairs := shared_wells(posterior.design, posterior.options)):
        raise InputError(
            "This fit has no pairs of targets. A pair needs counts of two targets in the same "
            "digital wells, fitted without the correction for partitions that amplify late. For "
            "other ratios, fit with reference=."
        )
    tables = []
    for one, other in pairs:
        tables += _proportions(posterior, one, other, summary, prob)
        if (has_doubles := one.doubles.notna()).any():
            tables.append(_linkage(posterior, one[has_doubles], other[has_doubles], summary, prob))
    table = pd.concat(tables, ignore_index=True)
    sample_order = table.groupby("sample", sort=False).ngroup()
    return table.iloc[np.argsort(sample_order, kind="stable")].reset_index(drop=True)


def _lam(wells: pd.DataFrame) -> np.ndarray:
    return np.exp(rain.log_lam(column(wells, "positives"), column(wells, "partitions")))


def _by_sample(wells: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    """Add up the rows of each sample, in the samples' order of appearance."""
    return pd.DataFrame(values).groupby(wells.sample_id.to_numpy(), sort=False).sum().to_numpy()


def _weights(wells: pd.DataFrame, lam: np.ndarray) -> np.ndarray:
    """Return each well's weight in its sample's mean, partitions · λ / (exp(λ) − 1).

    This is the Fisher information for ln λ, divided by λ. It falls to zero as a well saturates.
    """
    return column(wells, "partitions") * lam / np.expm1(lam)


def _sample_has_flag(summary: pd.DataFrame, wells: pd.DataFrame, flag: str) -> np.ndarray:
    return flags.has_flag(summary, flag).to_numpy()[wells.sample_id.unique()]


def _measure_table(pair: Pair, measure: str, ends: pd.DataFrame, raised: dict) -> pd.DataFrame:
    one, other = pair
    wells = one.groupby("sample", sort=False).size()
    names = {"sample": wells.index, "target": one.target.iloc[0], "partner": other.target.iloc[0]}
    table = pd.DataFrame(names | {"measure": measure}).join(ends)
    return table.assign(
        unit=CONCENTRATION if measure == "linkage" else "",
        wells=wells.to_numpy(),
        flags=flags.join(raised, len(table)),
    )


def _inherited(summary: pd.DataFrame, one: pd.DataFrame, other: pd.DataFrame) -> dict:
    return {
        flag: _sample_has_flag(summary, one, flag) | _sample_has_flag(summary, other, flag)
        for flag in _INHERITED
    }


def _is_heterogeneous(one: pd.DataFrame, other: pd.DataFrame) -> np.ndarray:
    """Return a mask of the samples whose wells' ratios vary by more than counting error explains.

    This is Cochran's test. Q = Σ w (r − r̄)² is compared with χ² on one fewer degrees of freedom
    than there are wells. r is a well's log ratio, and 1/w is its variance by the delta method,
    which is the sum over both targets of (exp(λ) − 1) / (partitions · λ²).
    """
    lams = _lam(one), _lam(other)
    ratio = np.log(lams[0] / lams[1])
    weight = column(one, "partitions") / sum(np.expm1(lam) / lam**2 for lam in lams)
    weight *= (column(one, "positives") + column(other, "positives")) > 0
    terms = np.hstack([weight > 0, weight, weight * ratio, weight * ratio**2])
    wells, total, first, second = _by_sample(one, terms).T
    cochran_q = second - first**2 / np.maximum(total, 1e-300)
    return cochran_q > chdtri(np.maximum(wells - 1, 1), _HETEROGENEITY_ALPHA)


def _ratio_draws(posterior: Posterior, one: pd.DataFrame, other: pd.DataFrame) -> np.ndarray:
    """Return draws of each sample's ratio of the molecules that its wells held.

    If its wells disagree, the ratio is that of its estimated quantities, whose intervals include
    the variation between wells.
    """
    weights = _weights(one, np.maximum(_lam(one), _lam(other)))
    numerator, denominator = (
        np.where(
            _is_heterogeneous(one, other)[:, None],
            posterior["quantity"][wells.sample_id.unique()],
            _by_sample(wells, weights * held_signal(posterior, wells)),
        )
        for wells in (one, other)
    )
    return numerator / np.maximum(denominator, 1e-300)


def with_ratios_of_pairs(
    contrasts: pd.DataFrame, posterior: Posterior, summary: pd.DataFrame, prob: float
) -> pd.DataFrame:
    """Give a ratio to a reference in the same digital wells the interval of `pairs_table`."""
    design, options = posterior.design, posterior.options
    relative = options.formula is not None or options.baseline is not None
    if design.early_format or design.qpcr is not None or relative or len(options.reference) != 1:
        return contrasts
    table = contrasts.set_index(["target", "term"])
    for one, other in shared_wells(design, options):
        if other.target.iloc[0] in options.reference:
            ratios = _proportions(posterior, one, other, summary, prob)[0]
            ratios["probability"] = (_ratio_draws(posterior, one, other) > 1).mean(axis=1)
            ratios = ratios.set_index(["target", "sample"]).filter(table.columns)
            rows = ratios.index[ratios.index.isin(table.index)]
            table.loc[rows, ratios.columns] = ratios.loc[rows]
    return table.reset_index()


def _proportions(
    posterior: Posterior, one: pd.DataFrame, other: pd.DataFrame, summary: pd.DataFrame, prob: float
) -> list[pd.DataFrame]:
    """Return the rows for the ratio a/b and the fractional abundance a/(a + b)."""
    raised = _inherited(summary, one, other) | {"ratios disagree": _is_heterogeneous(one, other)}
    for flag in ("not detected", "saturated"):
        raised |= {
            flag: _sample_has_flag(summary, one, flag),
            f"partner {flag}": _sample_has_flag(summary, other, flag),
        }
    no_lower_end = raised["not detected"] | raised["partner saturated"]
    no_upper_end = raised["saturated"] | raised["partner not detected"]

    ratio = intervals(_ratio_draws(posterior, one, other), prob)
    ratio.loc[
        no_lower_end | _sample_has_flag(summary, one, "indistinguishable from blank"), "lower"
    ] = 0.0
    ratio.loc[
        no_upper_end | _sample_has_flag(summary, other, "indistinguishable from blank"), "upper"
    ] = np.inf
    ratio.loc[no_lower_end & no_upper_end] = np.nan
    fraction = (ratio / (1 + ratio)).mask(np.isinf(ratio), 1.0)
    return [
        _measure_table((one, other), "ratio", ratio, raised),
        _measure_table((one, other), "fraction", fraction, raised),
    ]


def _clusters(one: pd.DataFrame, other: pd.DataFrame, end: str = "") -> np.ndarray:
    """Count the partitions that are positive for both targets, the first, the second and neither.

    `end` is "fewest_" or "most_" to count the rain as negative or as positive.
    """
    both = column(one, f"{end}doubles")
    first, second = (column(wells, f"{end}positives") for wells in (one, other))
    neither = column(one, "partitions") - first - second + both
    return np.maximum([both, first - both, second - both, neither], 0.0)


def _linked_lam(clusters: np.ndarray) -> np.ndarray:
    """Return the mean number, per partition, of molecules that carry both targets.

        λ(linked) = λ(first) + λ(second) − λ(either),

    where each λ on the right is −ln of the fraction of partitions that are negative for it.
    """
    _, first, second, neither = clusters
    return np.log(neither * clusters.sum(axis=0) / ((neither + first) * (neither + second)))


def _linkage(
    posterior: Posterior, one: pd.DataFrame, other: pd.DataFrame, summary: pd.DataFrame, prob: float
) -> pd.DataFrame:
    """Return the rows for the concentration of molecules that carry both targets.

    The four clusters' probabilities are drawn from their Dirichlet posterior, and give
    `_linked_lam`. The fit's ratio of λ to concentration then converts that to a concentration.
    """
    rng, (sample, samples) = np.random.default_rng(0), pd.factorize(one.sample_id)
    best, fewest, most = (_clusters(one, other, end) for end in ("", "fewest_", "most_"))
    no_negatives = best[3] == 0
    # A sample's wells share a Dirichlet prior of half a partition in each cluster. For double
    # positives it is 0 or 1 with equal probability, so that one chance coincidence of the two
    # targets is not taken for linkage.
    prior = np.full((4, len(samples), posterior.size), 0.5)
    prior[0] = rng.integers(2, size=prior[0].shape)
    linked = _linked_lam(
        rng.gamma(best + prior[:, sample] / np.bincount(sample)[sample, None] + no_negatives)
    )
    sides = rain.sides(NUMPY, rng.normal(size=prior[0].shape)[sample])
    for side, end in zip(sides, (fewest, most), strict=True):
        linked += side * (_linked_lam(end + 0.5) - _linked_lam(best + 0.5))

    saturated = _by_sample(one, ~no_negatives)[:, 0] == 0
    weights = _weights(one, _lam(one) + _lam(other)) * (~no_negatives | saturated[sample, None])
    # Either target gives the effective volume. False positives affect the more abundant one less.
    volumes = [
        _by_sample(wells, weights * held_signal(posterior, wells))
        / posterior["quantity"][wells.sample_id.unique()]
        for wells in (one, other)
    ]
    first_is_higher = _by_sample(one, _lam(one) - _lam(other)) >= 0
    ends = intervals(_by_sample(one, weights * linked) / np.where(first_is_higher, *volumes), prob)
    ends.loc[saturated] = np.nan
    absent = _sample_has_flag(summary, one, "not detected") | _sample_has_flag(
        summary, other, "not detected"
    )
    raised = {"not detected": absent & ~saturated, "saturated": saturated}
    return _measure_table((one, other), "linkage", ends, _inherited(summary, one, other) | raised)
