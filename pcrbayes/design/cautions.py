"""Checks of a formula against the design, for the faults that make an interval mislead."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import lstsq
from scipy.special import fdtrc

from pcrbayes.design import source
from pcrbayes.design.covariates import is_constant_within, is_number, values_by_sample
from pcrbayes.design.effects import level_labels
from pcrbayes.design.indexing import REASON, Design
from pcrbayes.design.plug_in import log_amounts
from pcrbayes.design.regression import Regression
from pcrbayes.io.notes import count, listing
from pcrbayes.io.words import COLUMNS

GROUPED, CONFOUNDED, IDENTIFIER = (
    "samples are grouped",
    "confounded with plate",
    "identifier as slope",
)
# The chance of warning of a grouping, over all columns and targets, when none has any effect.
_FALSE_ALARM = 0.04
# Words in the name of a column of identifiers, and of one of true numbers.
_IDENTIFIERS = re.compile(
    r"(?<![a-z])(id|no|nr|site|station|subject|patient|donor|animal|mouse|rat|fish|tank|cage|litter"
    r"|plot|block|batch|plate|run|rep|replicate|group|line|clone|strain|treatment|condition)(?![a-z])"
)
_MEASURES = re.compile(
    r"time|hour|min|day|week|month|year|age|dose|conc|depth|dist|temp|cycle|stage|score|grade|size"
    r"|count|level|dilution|generation|passage|(?<![a-z])(t|x|ph|dpi|hpi|km|m|h|d)(?![a-z])"
)


class Caution(NamedTuple):
    """A `flag` for the contrasts of some `targets`, and the `warning` that explains it.

    It touches a term that is constant within each of the `clusters` of the regression's samples, or
    else the terms of one `covariate`.
    """

    flag: str
    warning: str
    targets: frozenset[str]
    clusters: np.ndarray | None = None
    covariate: str | None = None

    def touches(self, study: Regression, target: str, values: Any, covariates: set[str]) -> bool:
        """Tell whether it touches a comparison of some values, which these covariates decide."""
        if self.clusters is None or target not in self.targets:
            return self.covariate in covariates
        rows = (study.samples.target == target).to_numpy()
        return is_constant_within(np.asarray(values)[rows], self.clusters[rows])


def warnings_for(design: Design) -> list[str]:
    """Return all that should be said of a design that has a formula, before it is sampled."""
    assert design.regression is not None
    notes = list(dict.fromkeys(caution.warning for caution in design.cautions))
    if names := design.regression.left_out:
        notes.append(
            f"The regression leaves out {count(len(names), 'sample')} with a missing covariate: "
            f"{listing(names, 12)}. Each still gets its own estimate, and contributes to the "
            "estimates of the assay parameters."
        )
    return notes


def cautions(design: Design) -> list[Caution]:
    study = design.regression
    assert study is not None
    return [*_groupings(design, study), *_plates(design, study), *_identifiers(study)]


def _groupings(design: Design, study: Regression) -> Iterator[Caution]:
    """Find the columns whose groups of samples differ by more than the formula explains.

    The test is the F test of a linear model of the samples' plug-in log amounts.
    """
    amounts = log_amounts(design)
    response = amounts[study.samples.index] - study.log_sampled - study.offset()
    response -= amounts[study.references].mean(axis=1) if study.references.size else 0.0
    tests = [
        (p_value, name, term, clusters)
        for name, term, clusters in _candidates(design, study)
        for p_value in _p_values(study, response, clusters)
    ]
    significant = dict[str, tuple[str, np.ndarray]]()
    for p_value, name, term, clusters in sorted(tests, key=lambda test: test[0]):
        if p_value < _FALSE_ALARM / len(tests):
            significant.setdefault(name, (term, clusters))
    for name, (term, clusters) in significant.items():
        # Two levels say nothing of a variance.
        term = f"(1 | {term})" if clusters.max() > 1 else f"C({term})"
        warning = (
            f"Samples of the same {name} are more alike than the formula allows, so they are not "
            f"independent replicates. Intervals may be far too narrow, or too wide for comparisons "
            f"within the same {name}. Add + {term} to the formula."
        )
        yield Caution(GROUPED, warning, frozenset(study.targets.target), clusters)


def _candidates(design: Design, study: Regression) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each column that groups the samples, the term to suggest, and the groups."""
    ours = {*COLUMNS, REASON, "tm", "signal_flags", *source.NAMES, *study.covariates.columns}
    names, factors = study.samples["sample"], study.covariates[study.factors]
    for name in (name for name in design.wells if name not in ours):
        grouped = values_by_sample(design, name)
        values = grouped.first().reindex(names).reset_index(drop=True)
        if values.isna().mean() > 0.1 or (grouped.nunique().reindex(names) > 1).any():
            continue
        if is_number(values) and (values.dropna() % 1).any():
            continue
        quoted = name if str(name).isidentifier() else f"`{name}`"
        options = [(quoted, values.to_frame())]
        # Sites that are numbered afresh in each group are different sites.
        if study.factors:
            options.append(
                (":".join([*study.factors, quoted]), factors.assign(**{f" {name}": values}))
            )
        seen = set()
        for term, table in options:
            clusters, levels = pd.factorize(level_labels(table.astype(object).fillna("")))
            if 1 < len(levels) < names.nunique() and len(levels) not in seen:
                seen.add(len(levels))
                yield name, term, clusters


def _p_values(study: Regression, response: np.ndarray, clusters: np.ndarray) -> Iterator[float]:
    """Yield, for each target, the p value of a difference between the clusters."""
    known = [study.matrix.to_numpy()]
    for smooth in study.smooths:
        level, _, splines = smooth.at(study.covariates)
        known += [splines * (level == each)[:, None] for each in range(len(smooth.levels))]
    levels = [group.level_of(study.covariates) for group in study.groups]
    # Where the formula's own groups lie within the clusters, those groups are the replicates.
    inner = min((x for x in levels if is_constant_within(clusters, x)), key=max, default=None)
    for group, level in zip(study.groups, levels, strict=True):
        if inner is None or not is_constant_within(clusters, level):
            known += [_indicators(level) * z[:, None] for z in group.z(study.covariates).T]
    table = pd.DataFrame(np.column_stack([response, clusters, *known]))
    for _, rows in table.groupby(study.owner):
        rows = (rows if inner is None else rows.groupby(inner[rows.index]).mean()).to_numpy()
        y, members, terms = rows[:, 0], _indicators(rows[:, 1].round().astype(int)), rows[:, 2:]
        (before, rank), (after, wider) = (_residual(x, y) for x in (terms, np.c_[terms, members]))
        if rank < wider < len(y) and before > 1e-12:
            ratio = (before - after) / (wider - rank) / max(after / (len(y) - wider), 1e-12)
            yield float(fdtrc(wider - rank, len(y) - wider, ratio))


def _indicators(codes: np.ndarray) -> np.ndarray:
    return 1.0 * (codes[:, None] == np.unique(codes))


def _residual(terms: np.ndarray, y: np.ndarray) -> tuple[float, int]:
    """Return the residual sum of squares of a least-squares fit, and its rank."""
    terms = terms / np.maximum(np.abs(terms).max(axis=0), 1e-300)
    coefficients, _, rank, _ = lstsq(terms, y, cond=1e-9, lapack_driver="gelsy")
    return float(((y - terms @ coefficients) ** 2).sum()), int(rank)


def _plates(design: Design, study: Regression) -> Iterator[Caution]:
    """Find the covariates that differ only between plates that nothing else ties together."""
    if design.qpcr is None:
        return
    tubes = design.qpcr.tubes[design.qpcr.tubes.role != "blank"]
    # Standards tie plates together, and so does a sample that is on several.
    link = tubes.sample_id.mask(tubes.role == "standard", -1 - tubes.target_id)
    if design.digital is not None:
        link = link.mask(link.isin(design.digital.tubes.sample_id), -1 - tubes.target_id)
    cluster = tubes.run
    while not (
        merged := cluster.groupby(link).transform("min").groupby(tubes.run).transform("min")
    ).equals(cluster):
        cluster = merged
    of_sample = (
        cluster.groupby(tubes.sample_id).first().reindex(design.samples.index, fill_value=-1)
    )
    # A reference's plates are as harmful as the target's own.
    for ids in (study.samples.index.to_numpy(), *study.references.T):
        clusters, affected = of_sample.to_numpy()[ids], dict[str, list[str]]()
        for target, rows in study.samples.reset_index().groupby("target").indices.items():
            for name in set().union(*study.fixed.covariates.values()):
                if is_constant_within(study.covariates[name].iloc[rows], clusters[rows]):
                    affected.setdefault(name, []).append(str(target))
        for name, targets in sorted(affected.items()):
            warning = (
                f"The samples of each plate all have the same {name}, and the plates have no "
                f"standards or samples in common. A difference in {name} is therefore confounded "
                "with a shift between plates, and its interval depends on the prior for such "
                "shifts. Mix the groups on each plate, or run a calibrator on all of them."
            )
            yield Caution(CONFOUNDED, warning, frozenset(targets), clusters)


def _identifiers(study: Regression) -> Iterator[Caution]:
    """Find the columns of whole numbers that look like labels, but have a slope."""
    for name in study.covariates.columns.difference(study.factors):
        values, words = study.covariates[name], re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
        levels = np.unique(values) if is_number(values) else np.empty(0)
        if name not in study.fixed.matrix or len(levels) < 3 or (levels % 1).any():
            continue
        numbered = levels[0] == 1 and (np.diff(levels) == 1).all()
        if not _MEASURES.search(words) and (numbered or _IDENTIFIERS.search(words)):
            warning = (
                f"The column {name} holds whole numbers that look like labels, but the formula "
                f"fits a straight line through them. Write C({name}) to treat them as categories, "
                f"or (1 | {name}) if they are sites or subjects. To keep the slope without this "
                f"warning, write I({name})."
            )
            yield Caution(IDENTIFIER, warning, frozenset(), covariate=name)
