"""The samples that are compared, their references, and their baseline."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pcrbayes.design.indexing import Design
from pcrbayes.errors import InputError
from pcrbayes.io.notes import listing
from pcrbayes.io.words import COLUMNS, key, label


def unknowns_of_interest(design: Design, reference: Sequence[str]) -> pd.DataFrame:
    """Return the rows of `Design.samples` that are unknowns, other than a reference target's."""
    names = list(design.targets.target)
    for name in reference:
        if name not in names:
            raise InputError(
                f"The reference {name!r} is not a target. The targets are: {', '.join(names)}."
            )
    unknown = design.samples[design.samples.role == "unknown"]
    samples = unknown[~unknown.target.isin(reference)]
    if samples.empty:
        raise InputError(
            "There are no unknown samples to compare, except in a reference target. Check the "
            "roles of the wells, and that at least one target is not a reference."
        )
    return samples


def studied_samples(
    design: Design, reference: Sequence[str], samples: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return those, or some `samples` of them, and each one's `sample_id` in each reference."""
    samples = unknowns_of_interest(design, reference) if samples is None else samples
    unknown = design.samples[design.samples.role == "unknown"]
    references = np.empty((len(samples), len(reference)), dtype=np.int64)
    for column, name in enumerate(reference):
        of_reference = unknown[unknown.target == name]
        ids = samples["sample"].map(pd.Series(of_reference.index, index=of_reference["sample"]))
        if ids.isna().any():
            raise InputError(
                f"Sample {samples['sample'][ids.isna()].iloc[0]!r} has no well of the reference "
                f"{name!r}, so it cannot be normalised. Add such a well, or leave the sample out."
            )
        references[:, column] = ids
    return samples, references


def baseline_samples(design: Design, samples: pd.DataFrame, baseline: str) -> np.ndarray:
    """Tell which of the studied samples have this name, or else belong to a group of this name."""
    chosen = samples["sample"] == baseline
    if not chosen.any():
        rows = pd.concat([part.rows[["sample", "role"]] for part in design.parts])
        rows = rows[rows.role == "unknown"]
        covariates = design.wells.loc[rows.index].drop(columns=list(COLUMNS), errors="ignore")
        named = {
            name: frozenset(rows["sample"][members])
            for name, values in covariates.items()
            if (members := values.map(label, na_action="ignore") == baseline).any()
        }
        named = {
            name: members for name, members in named.items() if key(name).endswith("group")
        } or named
        if len(set(named.values())) > 1:
            raise InputError(
                f"The baseline {baseline!r} is ambiguous: it could be a group of "
                f"{listing(named)}. Put the groups in a column called group, or use a formula."
            )
        if not named:
            raise InputError(
                f"The baseline {baseline!r} is neither an unknown sample with valid wells nor a "
                f"value in another column. The samples are: {listing(samples['sample'], 12)}."
            )
        chosen = samples["sample"].isin(next(iter(named.values())))
    if not (covered := chosen.groupby(samples.target).any()).all():
        raise InputError(
            f"The baseline {baseline!r} has no well of {listing(covered.index[~covered])}. Choose "
            "a baseline that was measured for every target."
        )
    return chosen.to_numpy()
