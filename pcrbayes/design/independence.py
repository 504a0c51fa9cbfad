"""Which samples stand apart from the rest of a model."""

import pandas as pd

from pcrbayes.design.indexing import Design
from pcrbayes.design.options import Options


def untied_samples(design: Design, options: Options) -> pd.Series:
    """Tell which amounts have the default prior, and enter nothing but their own qPCR wells."""
    samples = design.samples
    tied = samples.nominal | ("quantity" in options.priors)
    if options.formula is not None:
        tied |= samples.role == "unknown"
    if design.digital is not None:
        tied |= samples.index.isin(design.digital.tubes.sample_id)
    return ~tied


def empty_samples(design: Design, options: Options) -> pd.Series:
    """Tell which untied samples have no Ct. The model learns nothing of the assay from them.

    Most of them hold no DNA at all. Under a prior that knows nothing of that, each would count as
    evidence that the assay is too slow to detect it, and a few dozen would outweigh the standards.
    A late well is a non-detect of a shorter run.
    """
    untied = untied_samples(design, options)
    if design.qpcr is None:
        return untied
    rows = design.qpcr.rows
    return untied & ~untied.index.isin(rows.sample_id[rows.status.isin(["detected", "early"])])
