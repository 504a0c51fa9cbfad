"""How much of the scatter comes from each level: groups, samples, tubes and wells."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.results import flags
from pcrbayes.results.performance import performance
from pcrbayes.results.posterior import Posterior, intervals

# With fewer groups than this, an SD between them is mostly its prior's.
_FEW_GROUPS = 5


class Level(NamedTuple):
    """Draws of an SD in ln quantity. A slope's is for one SD of its covariate, which is `unit`."""

    name: str
    sd: np.ndarray
    groups: int
    from_prior: bool
    unit: float | None = None


def levels_of(posterior: Posterior, target: int) -> Iterator[Level]:
    """Yield a target's levels of variation, from the top down."""
    design = posterior.design
    study, name = design.regression, design.targets.target[target]
    samples = design.samples[
        (design.samples.target_id == target) & (design.samples.role == "unknown")
    ]
    if study is not None and name in set(study.targets.target):
        number = list(study.targets.target).index(name)
        rows = study.owner == number
        for group in sorted(study.groups, key=lambda group: len(group.levels)):
            count = len(np.unique(group.level_of(study.covariates)[rows]))
            for effect, variable, unit in zip(
                group.effects, group.variables, group.unit, strict=True
            ):
                title = group.name if effect == "1" else f"{group.name}: slope of {effect}"
                sd = posterior[f"{variable}_sd"][number]
                yield Level(title, sd, count, count < _FEW_GROUPS, None if effect == "1" else unit)
        if "sample_sd" in posterior and name in (
            replicated := posterior.dataset.indexes["replicated_target"]
        ):
            yield Level(
                "sample", posterior["sample_sd"][replicated.get_loc(name)], rows.sum(), False
            )
    if samples.empty:
        return
    wells = performance(posterior, target)
    qpcr = design.qpcr is not None and (design.qpcr.tubes.target_id == target).any()
    part = design.qpcr if qpcr else design.digital
    assert part is not None
    tubes = part.tubes[part.tubes.sample_id.isin(samples.index)]
    repeated = bool(tubes.sample_id.duplicated().any())
    # With a reference, the error of a sample's only tube is part of its loading.
    if qpcr and (repeated or not design.options.reference) and "preparation_sd" in posterior:
        yield Level("tube", np.sqrt(wells.tube_variance), len(tubes), not repeated)
    if qpcr and posterior.has_well_effects:
        rows = part.observations[part.observations.target_id == target]
        changed, usual = posterior.well_reaction(rows), posterior.tube_reaction(rows)
        shift = changed.log_molecules - usual.log_molecules
        shift -= changed.log_threshold - usual.log_threshold
        yield Level("added effects of wells", shift.std(axis=0), len(rows), False)
    in_well = np.median(posterior["quantity"][tubes.sample_id], axis=1) / tubes.dilution
    variance = np.log1p(wells.variance(in_well.median()))
    yield Level("well", np.sqrt(variance), tubes.rows.sum() if qpcr else len(tubes), False)


def variation_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    tables, few = [], posterior.thin(1000)
    for target, name in posterior.design.targets.target.items():
        if not (levels := list(levels_of(few, int(target)))):
            continue
        sds = np.array([np.broadcast_to(level.sd, few.size) for level in levels])
        units = np.array([level.unit or 1.0 for level in levels])
        table = intervals(sds / units[:, None], prob).assign(
            unit=[
                "ln quantity" + (x.unit is not None) * ", per unit of the covariate" for x in levels
            ],
            share=(sds**2 / (sds**2).sum(axis=0)).mean(axis=1),
            groups=[level.groups for level in levels],
            flags=flags.join({"rests on the prior": [x.from_prior for x in levels]}, len(levels)),
        )
        table.insert(0, "level", [level.name for level in levels])
        table.insert(0, "target", name)
        tables.append(table)
    if not tables:
        raise InputError("This fit has no unknown samples, so it has no variance components.")
    return pd.concat(tables, ignore_index=True)
