"""Two targets of the same digital wells: their ratio, fractional abundance and linkage.

The ratio compares the molecules that the wells held, and not the samples' quantities, because an
error of a well's volume is the same for both targets and cancels.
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
# An instrument may reject a few partitions in one channel alone. Separate wells differ by more.
_SAME_PARTITIONS = 0.01
# Replicates' ratios disagree if counting would set them so far apart this rarely.
_DISAGREEMENT = 0.01
_INHERITED = ("indistinguishable from blank", "heavy rain", "doubtful calls", "stray well")
_DOUBLES = ["doubles", "fewest_doubles", "most_doubles"]

# The rows of a target and of its partner, well by well.
type Pair = tuple[pd.DataFrame, pd.DataFrame]


def shared_wells(design: Design, options: Options) -> list[Pair]:
    """Find the wells of each two targets that were counted in the same partitions."""
    if design.digital is None or (design.qpcr is None and options.likelihood is not None):
        return []
    keys, wells = ["plate", "well", "sample"], design.digital.tubes.query("role != 'blank'")
    wells = wells.drop_duplicates([*keys, "target"], keep=False).set_index(keys, drop=False)
    wells = wells[wells.index.duplicated(keep=False)].rename_axis([None] * len(keys))
    targets = dict(iter(wells.groupby("target", sort=False)))
    order = sorted(targets, key=lambda name: name in options.reference)
    found = []
    for first, second in combinations(map(targets.__getitem__, order), 2):
        if len(both := first.index.intersection(second.index, sort=False)):
            one, other = (rows.loc[both].reset_index(drop=True) for rows in (first, second))
            one = one.join(_doubles(design.wells.loc[one.row], other.target[0]))
            alike = np.isclose(one.partitions, other.partitions, rtol=_SAME_PARTITIONS)
            found += [(one, other)] * bool((alike | one.doubles.notna()).all())
    return found


def _doubles(wells: pd.DataFrame, partner: str) -> pd.DataFrame:
    """Return the best, fewest and most double positives with a partner, or NaN."""
    counts = np.full((len(wells), len(_DOUBLES)), np.nan)
    for suffix in wells.filter(regex=r"^partner(_\d+)?$").columns.str.removeprefix("partner"):
        own = wells.reindex(columns=[name + suffix for name in PAIR_COLUMNS]).to_numpy()
        counts[own[:, 0] == partner] = own[own[:, 0] == partner, 1:]
    return pd.DataFrame(counts, columns=_DOUBLES).ffill(axis=1)


def pairs_table(posterior: Posterior, summary: pd.DataFrame, prob: float) -> pd.DataFrame:
    if not (pairs := shared_wells(posterior.design, posterior.options)):
        raise InputError(
            "This fit has no pairs. They need counts of two targets in the same digital wells, "
            "with no correction for late partitions. For other ratios, fit with reference=."
        )
    tables = []
    for one, other in pairs:
        tables += _proportions(posterior, one, other, summary, prob)
        if (known := one.doubles.notna()).any():
            tables.append(_linkage(posterior, one[known], other[known], summary, prob))
    table = pd.concat(tables, ignore_index=True)
    place = table.groupby("sample", sort=False).ngroup()
    return table.iloc[np.argsort(place, kind="stable")].reset_index(drop=True)


def _lam(wells: pd.DataFrame) -> np.ndarray:
    return np.exp(rain.log_lam(column(wells, "positives"), column(wells, "partitions")))


def _by_sample(wells: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    """Add up the rows of each sample, in the samples' order of appearance."""
    return pd.DataFrame(values).groupby(wells.sample_id.to_numpy(), sort=False).sum().to_numpy()


def _weights(wells: pd.DataFrame, lam: np.ndarray) -> np.ndarray:
    """Return what a well's λ counts for among its sample's: little, as it nears saturation."""
    return column(wells, "partitions") * lam / np.expm1(lam)


def _has(summary: pd.DataFrame, wells: pd.DataFrame, flag: str) -> np.ndarray:
    return flags.has_flag(summary, flag).to_numpy()[wells.sample_id.unique()]


def _rows(pair: Pair, measure: str, ends: pd.DataFrame, raised: dict) -> pd.DataFrame:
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
    return {flag: _has(summary, one, flag) | _has(summary, other, flag) for flag in _INHERITED}


def _disagree(one: pd.DataFrame, other: pd.DataFrame) -> np.ndarray:
    """Tell the samples whose wells' ratios scatter by more than counting explains."""
    lams = _lam(one), _lam(other)
    ratio = np.log(lams[0] / lams[1])
    weight = column(one, "partitions") / sum(np.expm1(lam) / lam**2 for lam in lams)
    weight *= (column(one, "positives") + column(other, "positives")) > 0
    terms = np.hstack([weight > 0, weight, weight * ratio, weight * ratio**2])
    wells, total, first, second = _by_sample(one, terms).T
    scatter = second - first**2 / np.maximum(total, 1e-300)
    return scatter > chdtri(np.maximum(wells - 1, 1), _DISAGREEMENT)


def _proportions(
    posterior: Posterior, one: pd.DataFrame, other: pd.DataFrame, summary: pd.DataFrame, prob: float
) -> list[pd.DataFrame]:
    weights, disagree = _weights(one, np.maximum(_lam(one), _lam(other))), _disagree(one, other)
    top, bottom = (
        np.where(
            disagree[:, None],
            posterior["quantity"][wells.sample_id.unique()],
            _by_sample(wells, weights * held_signal(posterior, wells)),
        )
        for wells in (one, other)
    )
    raised = _inherited(summary, one, other) | {"ratios disagree": disagree}
    for flag in ("not detected", "saturated"):
        raised |= {flag: _has(summary, one, flag), f"partner {flag}": _has(summary, other, flag)}
    below = raised["not detected"] | raised["partner saturated"]
    above = raised["saturated"] | raised["partner not detected"]

    ratio = intervals(top / np.maximum(bottom, 1e-300), prob)
    ratio.loc[below | _has(summary, one, "indistinguishable from blank"), "lower"] = 0.0
    ratio.loc[above | _has(summary, other, "indistinguishable from blank"), "upper"] = np.inf
    ratio.loc[below & above] = np.nan
    fraction = (ratio / (1 + ratio)).mask(np.isinf(ratio), 1.0)
    return [
        _rows((one, other), "ratio", ratio, raised),
        _rows((one, other), "fraction", fraction, raised),
    ]


def _clusters(one: pd.DataFrame, other: pd.DataFrame, end: str = "") -> np.ndarray:
    """Count the partitions with both, the first, the second and neither, at one end of the rain."""
    both = column(one, f"{end}doubles")
    first, second = (column(wells, f"{end}positives") for wells in (one, other))
    neither = column(one, "partitions") - first - second + both
    return np.maximum([both, first - both, second - both, neither], 0.0)


def _linked(clusters: np.ndarray) -> np.ndarray:
    """Return the λ of molecules with both targets, which is the sum of theirs less that of any."""
    _, first, second, neither = clusters
    return np.log(neither * clusters.sum(axis=0) / ((neither + first) * (neither + second)))


def _linkage(
    posterior: Posterior, one: pd.DataFrame, other: pd.DataFrame, summary: pd.DataFrame, prob: float
) -> pd.DataFrame:
    """The clusters' shares are Dirichlet. The fit says how a well's λ stands to a concentration."""
    rng, (sample, samples) = np.random.default_rng(0), pd.factorize(one.sample_id)
    best, fewest, most = (_clusters(one, other, end) for end in ("", "fewest_", "most_"))
    full = best[3] == 0
    # A sample's wells share a prior of half a partition in each cluster. For the double positives
    # it is one or none, at even odds, so that a lone chance one is not taken for linkage.
    prior = np.full((4, len(samples), posterior.size), 0.5)
    prior[0] = rng.integers(2, size=prior[0].shape)
    drawn = _linked(rng.gamma(best + prior[:, sample] / np.bincount(sample)[sample, None] + full))
    sides = rain.sides(NUMPY, rng.normal(size=prior[0].shape)[sample])
    for side, end in zip(sides, (fewest, most), strict=True):
        drawn += side * (_linked(end + 0.5) - _linked(best + 0.5))

    saturated = _by_sample(one, ~full)[:, 0] == 0
    weights = _weights(one, _lam(one) + _lam(other)) * (~full | saturated[sample, None])
    # Either target gives the volume. The more plentiful is the further from its false positives.
    volumes = [
        _by_sample(wells, weights * held_signal(posterior, wells))
        / posterior["quantity"][wells.sample_id.unique()]
        for wells in (one, other)
    ]
    plenty = _by_sample(one, _lam(one) - _lam(other)) >= 0
    ends = intervals(_by_sample(one, weights * drawn) / np.where(plenty, *volumes), prob)
    ends.loc[saturated] = np.nan
    absent = _has(summary, one, "not detected") | _has(summary, other, "not detected")
    raised = {"not detected": absent & ~saturated, "saturated": saturated}
    return _rows((one, other), "linkage", ends, _inherited(summary, one, other) | raised)
