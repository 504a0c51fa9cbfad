"""How a study's levels of replication, from its top groups down to its wells, set its precision."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pcrbayes.design.covariates import is_constant_within
from pcrbayes.design.effects import level_labels
from pcrbayes.results.performance import Performance
from pcrbayes.results.posterior import Posterior


class Stage(NamedTuple):
    """A level of replication.

    Attributes
    ----------
    size
        How many of it one group of the formula's factors has, on average.
    within
        The earlier stages in which it is nested.
    shared
        Whether each occurs in several groups, as a subject does in a paired study.
    """

    name: str
    variance: Any
    size: float
    within: tuple[int, ...]
    shared: bool = False


def stages(
    posterior: Posterior, target: str, sample_variance: Any, well_variance: Any
) -> list[Stage]:
    """Return a target's stages from the top down, or none if the formula has no grouping factor."""
    design, study = posterior.design, posterior.design.regression
    if study is None or not study.groups or target not in set(study.targets.target):
        return []
    number = list(study.targets.target).index(target)
    of_target = study.owner == number
    cell = level_labels(study.covariates[study.factors].assign(_all=""))[of_target]
    result, levels = list[Stage](), list[np.ndarray]()
    for group in sorted(study.groups, key=lambda group: len(group.levels)):
        level, z = group.level_of(study.covariates)[of_target], group.z(study.covariates)[of_target]
        variance = sum(
            (posterior[f"{name}_sd"][number] / unit * column.mean()) ** 2
            for name, unit, column in zip(group.variables, group.unit, z.T, strict=True)
        )
        count = len(set(zip(cell, level, strict=True))) / cell.nunique()
        within = tuple(i for i, outer in enumerate(levels) if is_constant_within(outer, level))
        shared = bool((cell.groupby(level).nunique() > 1).mean() > 0.5)
        result.append(Stage(group.name, variance, count, within, shared))
        levels.append(level)
    rows = (part.rows if part is design.qpcr else part.tubes for part in design.parts)
    wells = sum(each.sample_id.isin(study.samples.index[of_target]).sum() for each in rows)
    for name, variance, total in (
        ("sample", sample_variance, len(cell)),
        ("well", well_variance, wells),
    ):
        result.append(Stage(name, variance, total / cell.nunique(), tuple(range(len(result)))))
    return result


def technical_variances(
    assay: Performance, references: list[Performance], quantity: float
) -> tuple[Any, Any]:
    """Return the variance that a tube adds to a sample's ln quantity, and that of a well."""
    share = 1 / max(len(references), 1) ** 2
    tube = assay.tube_variance + share * sum(each.tube_variance for each in references)
    return tube, assay.variance(quantity) + share * sum(each.floor for each in references)


def for_precision(levels: list[Stage], allowed: float) -> Iterator[tuple[Any, str]]:
    """Yield how many of each stage would bring a group mean's variance to `allowed`, and its unit.

    That variance is Σ σ²/n over the stages. Each answer keeps the other stages as they are: more
    sites, say, each with as many samples and wells as now.
    """
    for number, stage in enumerate(levels):
        grows = [i == number or number in other.within for i, other in enumerate(levels)]
        moved, fixed = (
            sum((x.variance / x.size for x, g in zip(levels, grows, strict=True) if g == side), 0.0)
            for side in (True, False)
        )
        parent = levels[stage.within[-1]] if stage.within else Stage("group", 0.0, 1.0, ())
        factor = np.where(allowed > fixed, moved / np.abs(allowed - fixed), np.inf)
        yield factor * stage.size / parent.size, f"{_plural(stage.name)} per {parent.name}"


def independent_unit(levels: list[Stage], wells: int) -> tuple[Any, str]:
    """Return the variance of what a comparison of two groups replicates, and its name.

    The effect of a stage that both groups share cancels. Each sample has this many `wells`.
    """
    *upper, well = levels
    kept = [stage for stage in upper if not stage.shared]
    kept.append(well._replace(size=wells * upper[-1].size))
    top = kept[0]
    return sum(x.variance * top.size / x.size for x in kept), _plural(top.name)


def _plural(name: str) -> str:
    return f"{name}s" if name in ("sample", "well") else f"levels of {name}"
