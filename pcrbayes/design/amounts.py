"""Where each sample's amount comes from in the model, and what its wells are able to measure."""

import numpy as np
import pandas as pd

from pcrbayes.design.indexing import Design
from pcrbayes.design.other_products import are_modelled
from pcrbayes.kernels.censoring import RIGHT_CENSORED
from pcrbayes.shared_math.amount_prior import DEPTH, QPCR_WIDTH

# The flat prior reaches this far below the non-specific product, in logs. With less, samples that
# hold nothing would be fitted with a little. With more, upper bounds would be too low.
_MASKED_DEPTH = 3.0


def sample_amounts(design: Design, in_most_blanks: np.ndarray | None = None) -> pd.DataFrame:
    """Return `Design.samples` with the columns that the prior of each amount needs.

    `in_most_blanks` marks the targets whose blanks mostly have non-specific product. By default,
    the design's own blanks decide that.

    Returns
    -------
    DataFrame
        A sample that is not `nominal` (a standard) is at most one of these: `studied`, whose amount
        comes from the formula; `reference`, which measures a studied sample's loading; `free`,
        with a prior of its own; and `empty`, which has no detection, and so only an upper bound.
        Where other products are modelled, those explain a blank's Cts, and it is `empty` too.
        `half_molecule` marks those that get the term of `pcrbayes.shared_math.half_molecule`.
        The prior of a `masked` one starts at the non-specific product that most blanks have.

        The default prior is flat in the log amount from `start` − `depth` to `start` + `width`.
        It is stretched by the rate at the sample's `observation`, or not at all if that is −1.
        `tube` is the least dilute one, `wells` the number of such wells that the sample's wells are
        equal to, and `cycles` how long they were watched.
    """
    options, samples = design.options, design.samples.join(measurable_ranges(design))
    study = design.regression
    studied = samples.index.isin([] if study is None else study.samples.index)
    reference = samples.index.isin([] if study is None else study.references.ravel())
    # A blank with digital wells alone measures false positives, and has no amount.
    unknown = ~samples.nominal & ~studied & ((samples.role != "blank") | (samples.wells > 0))
    default_prior = "quantity" not in options.priors
    alone = unknown & ~reference & ~samples.digital & default_prior
    blank = unknown & (samples.role == "blank") & are_modelled(design)
    blank &= ~design.other_products.negligible.to_numpy()[samples.target_id]
    empty, reference = (alone & ~samples.detected) | blank, reference & default_prior
    if in_most_blanks is None:
        in_most_blanks = design.other_products.in_most_blanks.to_numpy()
    masked = alone & ~empty & in_most_blanks[samples.target_id]
    alone &= ~masked
    counted = options.likelihood != "normal" and options.start == "poisson"
    return samples.assign(
        studied=studied,
        reference=reference,
        free=unknown & ~empty & ~reference,
        empty=empty,
        masked=masked,
        half_molecule=empty | (alone & counted),
        # Flat down to a small share of a molecule, in all of a sample's wells together.
        depth=(DEPTH + np.log(samples.wells.clip(lower=1))).where(alone, _MASKED_DEPTH * masked),
    )


def measurable_ranges(design: Design) -> pd.DataFrame:
    """Return those columns of `sample_amounts` that depend on the wells alone."""
    table = pd.DataFrame(
        {"tube": -1, "observation": -1, "wells": 0.0, "cycles": 0.0}, design.samples.index
    ).assign(detected=False, digital=False)
    ranges = []
    if design.qpcr is not None:
        tubes = design.qpcr.tubes
        start = np.log(tubes.dilution / design.template)
        ranges.append(tubes[["sample_id"]].assign(start=start, end=start + QPCR_WIDTH))
        rows = design.qpcr.observations.join(tubes[["sample_id", "dilution"]], on="tube")
        rows["watched"] = rows.ct.where(rows.kind == RIGHT_CENSORED, rows.cycles)
        rows = rows.sort_values(["dilution", "watched"], ascending=[True, False], kind="stable")
        first = rows.groupby("sample_id").first()
        as_long = rows.watched > rows.sample_id.map(first.watched) - 1
        share = rows["count"] * as_long * rows.sample_id.map(first.dilution) / rows.dilution
        table.loc[first.index, "tube"], table.loc[first.index, "cycles"] = first.tube, first.watched
        table.loc[first.index, "wells"] = share.groupby(rows.sample_id).sum()
        detected = rows[rows.kind != RIGHT_CENSORED].drop_duplicates("sample_id")
        table.loc[detected.sample_id, "observation"] = detected.index
        table.loc[detected.sample_id, "detected"] = True
    if design.digital is not None:
        # From one molecule in a well to one empty partition in it; further if some are missed.
        wells = design.digital.tubes
        volume = wells.partition_volume / 1000 / wells.dilution
        timed = design.qpcr is None and design.options.likelihood is not None
        full = 1e6 if timed else np.log(wells.partitions + 2)
        start, end = -np.log(volume * wells.partitions), np.log(full / volume)
        # A blank's digital wells measure false positives, and not its amount.
        measures = (wells.role != "blank") | (table.wells.to_numpy()[wells.sample_id] == 0)
        ranges.append(wells[["sample_id"]].assign(start=start, end=end)[measures])
        # Counts measure the amount whatever the rate is, so the prior is not stretched.
        table.loc[wells.sample_id.unique(), ["observation", "digital"]] = -1, True
    ends = pd.concat(ranges).groupby("sample_id")
    return table.assign(start=ends.start.min(), width=ends.end.max() - ends.start.min())
