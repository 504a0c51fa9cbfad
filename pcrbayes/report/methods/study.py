"""The sentences of the Methods that state how samples were compared."""

from collections.abc import Iterator

from pcrbayes.design.source import on_concentration
from pcrbayes.io.notes import listing
from pcrbayes.report import facts
from pcrbayes.report.text import joined
from pcrbayes.results.analysis import Analysis


def comparisons(fit: Analysis) -> Iterator[str]:
    options = fit.options
    if len(options.reference) > 1:
        names = joined(list(options.reference))
        yield f"Quantities were normalised to the geometric mean of {names}."
    elif options.reference:
        yield f"Quantities were normalised to {options.reference[0]}."
    else:
        yield "Quantities were not normalised to a reference target."
    if options.formula is None:
        if options.baseline is not None:
            yield f"Ratios were relative to the geometric mean of the baseline, {options.baseline}."
        return
    if facts.formula_fault(fit):
        yield f"Log quantity was regressed on the formula “{options.formula}”, in the same model."
        return
    yield from _regression(fit)


def _regression(fit: Analysis) -> Iterator[str]:
    study = fit.design.regression
    assert study is not None
    baseline = f" (baseline: {study.baseline})" if study.baseline else ""
    response = "concentration" if on_concentration(fit.design) else "quantity"
    yield (
        f"Fold changes came from a regression of log {response} on the formula "
        f"“{fit.options.formula}”{baseline}, within the same model and separately for each target, "
        "with no adjustment for multiple comparisons."
    )
    for group in study.groups:
        effects = ["intercept" if x == "1" else f"slope of {x}" for x in group.effects]
        related = ", correlated," * (group.correlated and len(effects) > 1)
        yield (
            f"Each of the {len(group.levels):,} levels of {group.name} had its own "
            f"{' and '.join(effects)}{related} from a normal distribution with an estimated SD."
        )
    for smooth in study.smooths:
        yield (
            f"The term {smooth.part.label} was a penalised cubic spline (a P-spline) with "
            f"{smooth.size} basis functions, whose smoothness was estimated."
        )
    if study.left_out:
        yield (
            f"Samples that lacked a covariate ({listing(study.left_out)}) were left out of the "
            "regression, but contributed to the estimates of the assay parameters."
        )
    technical = study.targets.target[~study.targets.replicated | ("sample_sd" not in fit.posterior)]
    if len(technical) == len(study.targets):
        yield "The intervals reflect technical variation only."
    else:
        but = f", except for {listing(technical)}" if len(technical) else ""
        yield f"The intervals include biological variation between samples{but}."
    yield ("Group means are estimated marginal means on the log scale, and so are geometric means.")
