"""The items of the MIQE and digital MIQE guidelines that a fit can fill in."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcrbayes.design import control
from pcrbayes.design.indexing import has_delays
from pcrbayes.io.notes import count, listing
from pcrbayes.report import facts
from pcrbayes.report.text import interval, number, span, value_range
from pcrbayes.results.analysis import Analysis

_MOST_TARGETS = 4

type Items = Iterator[tuple[str, str]]


class Item(NamedTuple):
    guideline: str
    item: str
    value: str


def checklist(fit: Analysis) -> list[Item]:
    design = fit.design
    parts = [("MIQE", _qpcr)] * (design.qpcr is not None)
    parts += [("digital MIQE", _digital)] * (design.digital is not None)
    parts += [("both" if len(parts) > 1 else parts[0][0], _common)]
    return [Item(name, *row) for name, items in parts for row in items(fit)]


def _by_target(fit: Analysis, targets: Iterable[str], texts: Iterable[str], where: str) -> str:
    """Join one text for each target. For many targets, refer to the report's section `where`."""
    pairs = list(zip(targets, texts, strict=True))
    if len(pairs) > _MOST_TARGETS:
        return f"by target, under {where}"
    named = len(fit.design.targets) > 1
    return "; ".join(f"{target}: " * named + text for target, text in pairs)


def _estimates(fit: Analysis, table: pd.DataFrame, where: str) -> str:
    texts = (
        f"{interval(row.estimate, row.lower, row.upper)} {getattr(row, 'unit', '')}".strip()
        + f" [{row.flags}]" * bool(row.flags)
        for row in table.itertuples()
    )
    return _by_target(fit, table.target, texts, where)


def _in_percent(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(unit="%", **{x: 100 * table[x] for x in ("estimate", "lower", "upper")})


def _qpcr(fit: Analysis) -> Items:
    assert fit.design.qpcr is not None
    rows, wells, curves = fit.design.qpcr.rows, fit.design.wells, facts.standard_curves(fit)
    yield (
        "Cq determination",
        "from the steepest tangent of each amplification curve"
        if has_delays(wells)
        else "as in the input",
    )
    if fit.design.targets.external.any():
        given = fit.options.calibration is None
        source = "given by its slope and intercept" if given else "from an earlier calibration"
        yield "Calibration curve", source
    elif curves.empty:
        yield "Calibration curve", "none: there were no standards"
    if not curves.empty:
        ranges = (f"{span(row.least, row.most)} {row.unit}" for row in curves.itertuples())
        yield "Range of the standards", _by_target(fit, curves.target, ranges, "Assay")
        for name in ("slope", "intercept") if fit.options.phases == 1 else ():
            texts = (interval(*estimate) for estimate in curves[name])
            yield f"Calibration {name}", _by_target(fit, curves.target, texts, "Assay")
        texts = (number(value, 4) for value in curves.r_squared)
        yield "Calibration r²", _by_target(fit, curves.target, texts, "Assay")
    assay = fit.assay().query("target in @rows.target")
    yield (
        "PCR efficiency",
        _estimates(fit, _in_percent(assay[assay.parameter.str.startswith("efficiency")]), "Assay"),
    )
    if (is_ct_sd := assay.parameter == "ct_sd").any():
        yield (
            "Repeatability: SD of Cq at high quantities",
            _estimates(fit, assay[is_ct_sd], "Assay"),
        )
    if (is_plate_sd := assay.parameter == "plate_ct_sd").any():
        yield (
            "Reproducibility: SD of Cq between plates",
            _estimates(fit, assay[is_plate_sd], "Assay"),
        )
    blanks = rows[rows.role == "blank"]
    positive = (
        f"{(blanks.status != 'undetected').sum():,} of {count(len(blanks), 'well')} amplified"
    )
    yield "No-template controls", positive if len(blanks) else "none"
    if len(no_rt := rows[rows.role == "no_rt"]):
        amplified, flagged = (
            no_rt.status != "undetected",
            facts.has_flag(fit.summary(), "genomic DNA"),
        )
        yield (
            "No-reverse-transcriptase controls",
            f"{amplified.sum():,} of {count(len(no_rt), 'well')} amplified; genomic DNA is over 3% "
            f"in {count(int(flagged.sum()), 'result')}",
        )
    if fit.options.control is not None:
        inhibited = wells["sample"][wells[control.PROBABILITY] > 0.5].nunique()
        yield (
            "Inhibition testing",
            f"internal control {fit.options.control}: {count(inhibited, 'sample')} inhibited",
        )
    elif has_delays(wells) or rows.dilution.nunique() > 1:
        yield (
            "Inhibition testing",
            "from the curves' shape" if has_delays(wells) else "by dilution, where diluted",
        )
    else:
        yield "Inhibition testing", "none in these data"


def _digital(fit: Analysis) -> Items:
    assert fit.design.digital is not None
    wells = fit.design.digital.tubes
    partitions, blanks = wells.partitions, wells[wells.role == "blank"]
    spread = f" (SD {partitions.std():,.0f})" if len(wells) > 1 else ""
    yield "Partitions in a well", f"mean {partitions.mean():,.0f}{spread}"
    yield "Partition volume", f"{value_range(wells.partition_volume)} nL"
    yield (
        "Volume measured in a well",
        f"{value_range(partitions * wells.partition_volume / 1000)} µL",
    )
    unsaturated = wells[(wells.role != "blank") & (wells.positives < partitions)]
    if len(unsaturated):
        yield (
            "Mean copies in a partition (λ)",
            value_range(-np.log1p(-unsaturated.positives / unsaturated.partitions)),
        )
    uncertain = (wells.most_positives - wells.fewest_positives).sum()
    origin = "from amplitudes" if "uncertain" in fit.design.wells else "as in the input"
    yield "Classification of partitions", f"{origin}; {uncertain:,.0f} uncertain"
    positive = (
        f"{blanks.positives.sum():,.0f} of {blanks.partitions.sum():,.0f} partitions positive"
    )
    yield "Negative controls", positive if len(blanks) else "none"


def _common(fit: Analysis) -> Items:
    wells, options, limits = facts.measured_wells(fit), fit.options, fit.limits()
    unknown = wells[wells.role == "unknown"]
    yield "Limit of detection", _estimates(fit, limits[limits.limit == "lod"], "Limits")
    yield "Limit of quantification", _estimates(fit, limits[limits.limit == "loq"], "Limits")
    if len(unknown):
        replicates = value_range(unknown.groupby("sample_id").size())
        yield (
            "Samples and technical replicates",
            f"{count(unknown['sample'].nunique(), 'sample')}; wells for each: {replicates}",
        )
    table = facts.wells(fit).query("target != @options.control")
    excluded = (table.status == "excluded").sum()
    yield "Outliers", f"{table.stray.sum():,} given less weight, {excluded:,} excluded"
    yield "Normalisation", f"to {listing(options.reference, 12)}" if options.reference else "none"
    if fit.has("stability"):
        stability = fit.stability()
        values = (f"{row.target} {number(row.genorm_m)}" for row in stability.itertuples())
        yield "Stability of the references: geNorm's M", "; ".join(values)
    yield "Statistical method", "Bayesian hierarchical model; medians and 95% credible intervals"
    yield "Software", f"pcrbayes {fit.settings['versions']['pcrbayes']}"
