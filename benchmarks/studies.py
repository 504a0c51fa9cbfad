"""Nested studies and trends made by binomial doubling: false alarms, coverage, and a mixed model.

Give some of the names nulls, effects, references, trends and formulas to run those alone.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pcrbayes as pb
from benchmarks.common import binomial_range, in_parallel, quiet_fit
from pcrbayes.design.options import Options
from pcrbayes.design.preparation import prepare
from tests.studies import EFFICIENCY, SHAPES, log_amounts, nested, normalised, series

FORMULA, SAMPLE_SD = "group + (1 | site)", 0.3
NULLS, EFFECTS, REFERENCES, TRENDS, COMPARISONS, WARNINGS = 200, 60, 60, 40, 15, 400
DAYS = [7, 24, 45, 66, 84]


def interval_score(lower, upper, truth):
    """Return the score of a 95% interval for a ln fold change."""
    return upper - lower + 40 * (max(lower - truth, 0) + max(truth - upper, 0))


def mixed_model(wells, undetected):
    """Return MixedLM's ln fold change, the ends of its interval, and its SDs of sites and samples.

    The interval uses t on the sites' degrees of freedom, which serves it better than its own z.
    """
    from statsmodels.formula.api import mixedlm

    rows = log_amounts(wells, undetected).rename(columns={"sample": "bottle"})
    rows = rows[["y", "group", "site", "bottle"]].astype(dict.fromkeys(["group", "site"], object))
    if rows.group.nunique() < 2 or rows.site.nunique() < 3:
        return [np.nan] * 5
    with warnings.catch_warnings(action="ignore"):
        try:
            model = mixedlm("y ~ group", rows, "1", {"bottle": "0 + C(bottle)"}, groups="site")
            fit = model.fit()
        except np.linalg.LinAlgError:
            return [np.nan] * 5
        half = stats.t.ppf(0.975, rows.site.nunique() - 2) * fit.bse.iloc[1]
    effect, variances = fit.params.iloc[1], [fit.cov_re.iloc[0, 0], fit.vcomp[0]]
    return effect, effect - half, effect + half, *np.sqrt(variances)


def ideal_score(samples, truth):
    """Return the score of a t interval from the sites' means of every bottle's true amount."""
    sites = np.log(samples.truth).groupby([samples.group, samples.site]).mean()
    return interval_score(
        *stats.ttest_ind(sites.treated, sites.control).confidence_interval(), truth
    )


def random_design(seed):
    rng = np.random.default_rng([seed, 1])
    # A third are at a level where non-detects are common.
    level = 10 ** (rng.uniform(0, 0.15) if seed % 3 == 0 else rng.uniform(0, 4))
    site_sd = rng.uniform(0, 1.5) * (seed % 5 > 0)
    return {"sites": int(rng.integers(3, 9)), "bottles": 3, "level": level, "site_sd": site_sd}


def study(seed, fold_change=1):
    """The two groups' levels lie on either side of the design's."""
    design, truth = random_design(seed), np.log(fold_change)
    level = design["level"] / np.sqrt(fold_change)
    wells, samples = nested(
        seed, sample_sd=SAMPLE_SD, fold=fold_change, **design | {"level": level}
    )
    fit = quiet_fit(wells, formula=FORMULA, random_seed=seed, log_likelihood=False)
    fold, means = np.log(fit.contrasts().iloc[0, 3:6].astype(float)), fit.means("group")
    row = design | {
        "converged": fit.converged,
        "missed": wells.ct[wells.role == "unknown"].isna().mean(),
        "excludes 1": not fold.lower < 0 < fold.upper,
        "means covered": ((means.lower < design["level"]) & (design["level"] < means.upper)).mean(),
        "ours": interval_score(fold.lower, fold.upper, truth),
        "ideal": ideal_score(samples, truth),
        "effect": fold.estimate,
    }
    sd = fit.variation().set_index("level").estimate
    row |= {"our site SD": sd["site"], "our sample SD": np.hypot(sd["sample"], sd["tube"])}
    for name in ("last cycle", "dropped"):
        effect, lower, upper, site_sd, sample_sd = mixed_model(wells, name)
        row[name] = interval_score(lower, upper, truth)
    return row | {"their effect": effect, "their site SD": site_sd, "their sample SD": sample_sd}


def is_warned(seed):
    design = random_design(seed)
    wells, _ = nested(seed, sample_sd=SAMPLE_SD, **design)
    with warnings.catch_warnings(action="ignore"):
        cautions = prepare(wells, Options(formula="group")).cautions
    return design | {"warned": any("site" in caution.warning for caution in cautions)}


def score_ratio(name, rows):
    scores = rows[["ideal", "ours", "last cycle", "dropped"]].dropna()
    ratio = scores.ours.mean() / scores[["last cycle", "dropped"]].mean().min()
    print(f"{name} ({len(scores)} studies), mean interval scores:", end=" ")
    print(f"{scores.mean().round(2).to_dict()}; ours over the better is {ratio:.2f}.")
    return ratio


def effects():
    """Take the designs whose level is near one copy, and give them a fourfold effect."""
    table = pd.DataFrame(in_parallel(study, range(0, 3 * EFFECTS, 3), [4] * EFFECTS))
    scarce = table[table.missed.between(0.25, 0.45)]
    folds = np.exp(scarce[["effect", "their effect"]].median()).round(1).tolist()
    print(f"The median estimates of a fourfold effect, ours and with non-detects dropped: {folds}.")
    return score_ratio("With a third undetected", scarce) <= 0.7


def nulls():
    table = pd.DataFrame(in_parallel(study, range(NULLS)))
    alarms, covered = table["excludes 1"].mean(), table["means covered"].mean()
    print(f"{table.converged.sum()} of {NULLS} fits converged.")
    print(f"{alarms:.1%} of intervals exclude 1, and {covered:.1%} of group means are covered.")
    high, scarce = table[table.level > 100], table[table.missed.between(0.25, 0.45)]
    ratio_when_high = score_ratio("Above 100 copies", high)
    # Dropping non-detects pulls every fold change towards 1, which here is the truth. So `effects`
    # makes the same comparison where there is an effect.
    ratio_when_scarce = score_ratio("With a third undetected", scarce)
    gap = (high.effect - high["their effect"]).std()
    print(f"Above 100 copies, the two estimates of ln fold change differ by an SD of {gap:.3f}.")
    for name in ("site SD", "sample SD"):
        ratio = (high[f"our {name}"] / high[f"their {name}"])[high.site_sd > SAMPLE_SD]
        quartiles = ratio.quantile([0.25, 0.5, 0.75]).round(2).tolist()
        print(f"Our {name} over MixedLM's has the quartiles {quartiles}.")

    warned = pd.DataFrame(in_parallel(is_warned, range(WARNINGS)))
    strong, none = warned.warned[warned.site_sd > 2 * SAMPLE_SD], warned.warned[warned.site_sd == 0]
    print(
        f"Without the term, {strong.mean():.1%} of {len(strong)} studies with strong site effects"
    )
    print(f"are warned of, and {none.mean():.1%} of {len(none)} with none.")
    passed = alarms <= 0.07 and 0.92 <= covered <= 0.98 and ratio_when_high <= 1.1
    passed &= ratio_when_scarce <= 0.7
    return passed and strong.mean() >= 0.85 and none.mean() <= 0.05


def with_reference(seed):
    rng = np.random.default_rng([seed, 3])
    sds = {"loading_sd": rng.uniform(0.1, 1), "reference_sd": rng.uniform(0.1, 0.5)}
    options = {"overload": rng.lognormal(0, 1), "standards": seed % 2 == 0}
    wells, samples = normalised(seed, samples=int(rng.integers(3, 25)), **sds | options)
    fit = quiet_fit(wells, formula="group", reference="reference", random_seed=seed)
    fold, (control, treated) = fit.contrasts().iloc[0], samples.groupby("group").log_ratio.mean()
    efficiency = fit.assay().query("parameter == 'efficiency'").set_index("target").estimate
    row = {"converged": fit.converged, "covered": fold.lower < 8 < fold.upper}
    return row | {"error": np.log(fold.estimate) - treated + control} | efficiency.to_dict()


def references():
    """Give the reference gene scatter of its own, and load the two groups unequally."""
    table = pd.DataFrame(in_parallel(with_reference, range(REFERENCES)))
    print(f"Of {REFERENCES} studies with a reference, {table.converged.sum()} converged, and")
    print(f"{table.covered.sum()} cover the eightfold change. The true efficiency is {EFFICIENCY}.")
    print("The efficiencies, and the ln fold change less that of the samples' true amounts:")
    print(table[["gene", "reference", "error"]].agg(["mean", "std"]).round(3))
    return table.covered.mean() >= binomial_range(REFERENCES, 0.95)[0]


def trend(seed, shape):
    level = 10 ** np.random.default_rng([seed, 2]).uniform(0, 4)
    fit = quiet_fit(series(seed, level=level, shape=shape), formula="s(day)", random_seed=seed)
    table, truth = fit.means(at={"day": DAYS}), shape(DAYS, level)
    return ((table.lower < truth) & (truth < table.upper)).mean(), fit.converged


def trends():
    passed = True
    for shape in SHAPES:
        covered, converged = np.mean(in_parallel(trend, range(TRENDS), [shape] * TRENDS), axis=0)
        print(f"Of {TRENDS} trends like a {shape.__name__}, {converged:.0%} converged,", end=" ")
        print(f"and {covered:.1%} of their points are covered.")
        passed &= 0.92 <= covered <= 0.98
    return passed


def evidence(seed):
    wells, _ = nested(seed, sites=6, bottles=1, fold=4, site_sd=0, sample_sd=SAMPLE_SD, wells=3)
    fits = {name: quiet_fit(wells, formula=name, random_seed=seed) for name in ("1", "group")}
    row = pb.compare(fits).loc["1"]
    return abs(row.elpd_diff) > 2 * row.dse and row["rank"] == 1


def formulas():
    found = sum(in_parallel(evidence, range(COMPARISONS)))
    print(f"Leaving out samples finds a fourfold effect in {found} of {COMPARISONS} studies.")
    return found > COMPARISONS / 2


if __name__ == "__main__":
    checks = {x.__name__: x for x in (nulls, effects, references, trends, formulas)}
    results = [checks[name]() for name in sys.argv[1:] or checks]
    sys.exit(not all(results))
