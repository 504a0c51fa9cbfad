"""A design as arrays: for each level of the model, what its entries belong to.

A column that is named for another level holds positions in it, and −1 where there is none. Every
level is there for every design of a kind, if only with length zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pcrbayes.design.indexing import Design, Measurements, labels
from pcrbayes.design.options import Options
from pcrbayes.design.plug_in import TYPICAL_SINGLE_COPY_CT
from pcrbayes.design.regression import Regression, regression
from pcrbayes.errors import InputError
from pcrbayes.kernels.arrays import Backend
from pcrbayes.kernels.censoring import RIGHT_CENSORED
from pcrbayes.shared_math import rain
from pcrbayes.shared_math.amount_prior import DEPTH, QPCR_WIDTH
from pcrbayes.shared_math.ct_likelihood import WellDistribution

type Levels = Mapping[str, Mapping[str, Any]]

# The log amount of a sample that holds nothing.
NOTHING = -200.0
# Median and scale of Student's t prior on the single-copy Ct.
MICROLITRE_WELLS, NANOLITRE_PARTITIONS = (TYPICAL_SINGLE_COPY_CT, 2.5), (28.0, 5.0)
# The SD of rounding a Ct to no, one or two decimals. Six Cts end in 0 by chance once in a million.
_ROUNDING_SD, _SHOW_ROUNDING = (0.29, 0.029, 0.003), 6
_LABELS = {
    "target_sample": ["target", "sample"],
    "run": ["target", "plate"],
    "tube": ["target", "sample", "plate", "ratio"],
    "well": ["plate", "well", "target"],
    "partition": ["plate", "well", "partition", "target"],
    "target": ["target"],
}


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """`levels` maps a dim to its columns. `rows` has what a dim's labels are made from."""

    design: Design
    options: Options
    levels: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    rows: dict[str, tuple[pd.DataFrame, list[str]]] = field(default_factory=dict)

    @classmethod
    def of(cls, design: Design, options: Options) -> Self:
        self = cls(design, options)
        self.add("target", design.targets.assign(target_id=design.targets.index), "target")
        for dim, count in (("phase", options.phases), ("ended_phase", options.phases - 1)):
            self.add(dim, pd.DataFrame({dim: range(1, count + 1)}), [dim])
        self.extend("target", **_single_copy_prior(design), rate_measured=_rate_measured(design))
        if design.cts is not None:
            _observations(self, design.cts)
            self.extend("target", rounding_sd=_rounding_sd(design, design.cts))
        if design.qpcr is not None:
            _qpcr(self, design.qpcr)
        if design.digital is not None:
            _digital(self, design.digital)
        _samples(self)
        return self

    def add(self, dim: str, rows: pd.DataFrame, like: str | list[str] = "", **columns: Any) -> None:
        """Add a level, whose labels are `like` those of another, or made from these columns."""
        self.rows[dim] = rows, _LABELS.get(like, []) if isinstance(like, str) else like
        self.levels[dim] = {}
        self.extend(dim, **rows.filter(["target_id"]), **columns)

    def extend(self, dim: str, **columns: Any) -> None:
        for name, values in columns.items():
            array = np.asarray(values)
            self.levels[dim][name] = array.astype(np.int64 if array.dtype.kind in "iu" else float)

    def of_target(self, target: int) -> Self:
        """Return one target's entries of each level. `design` still has all the wells."""
        kept = {
            dim: level["target_id"] == target
            if "target_id" in level
            else np.ones(self.size(dim), bool)
            for dim, level in self.levels.items()
        }
        moved = {dim: np.r_[np.cumsum(own) - 1, -1] for dim, own in kept.items()}
        moved |= {"target_id": moved["target"], "sample_id": moved["target_sample"]}
        moved |= {"guide_case": moved["case"]} if "case" in moved else {}
        moved.setdefault("tube", moved.get("digital_well", np.empty(0)))
        levels = {
            dim: {
                name: moved[name][values[kept[dim]]] if name in moved else values[kept[dim]]
                for name, values in level.items()
            }
            for dim, level in self.levels.items()
        }
        rows = {dim: (own[kept[dim]], names) for dim, (own, names) in self.rows.items()}
        return replace(self, levels=levels, rows=rows)

    def distribution(self, backend: Backend) -> WellDistribution:
        options, partitions = self.options, self.design.kind == "partitions"
        return WellDistribution(options.likelihood or "paper", options.start, backend, partitions)

    @property
    def per_scale(self) -> bool:
        """Whether quantities are in the standards' unit, as they are without digital wells."""
        return self.design.qpcr is not None and self.options.template_volume is None

    def size(self, dim: str) -> int:
        return len(self.rows[dim][0])

    def labels(self, dim: str) -> list[str]:
        rows, columns = self.rows[dim]
        return labels(*(rows[name] for name in columns)) if columns else []

    def position(self, dim: str, index: Any) -> np.ndarray:
        """Return where the rows that have these numbers stand in a level."""
        return self.rows[dim][0].index.get_indexer(pd.Index(index))


def _rate_measured(design: Design) -> np.ndarray:
    """Tell which targets have digital wells, or a series of standards or of dilutions."""
    found = design.targets.index.isin(
        [] if design.digital is None else design.digital.tubes.target_id
    )
    if design.qpcr is not None:
        tubes = design.qpcr.tubes.query("role != 'blank'")
        standard = tubes.role == "standard"
        level = tubes.quantity.where(standard, 1.0) / tubes.dilution
        series = [tubes.target_id, tubes.sample_id.mask(standard, -1)]
        levels = level.groupby(series).transform("nunique")
        found |= design.targets.index.isin(tubes.target_id[levels > 1])
    return found


def _rounding_sd(design: Design, part: Measurements) -> np.ndarray:
    """Return the SD of rounding each target's Cts to as few decimals as they all have."""
    rows = part.rows[part.rows.status == "detected"]
    cts, sds = design.wells.ct[rows.index], np.full(len(design.targets), _ROUNDING_SD[2])
    for decimals in (1, 0):
        # Some files hold Cts in single precision.
        rounded = ((cts - cts.round(decimals)).abs() < 1e-5).groupby(rows.target_id)
        shown = rounded.all() & (rounded.size() >= _SHOW_ROUNDING)
        sds[shown.index[shown]] = _ROUNDING_SD[decimals]
    return sds


def _single_copy_prior(design: Design) -> dict[str, np.ndarray]:
    usual, scale = MICROLITRE_WELLS if design.qpcr is not None else NANOLITRE_PARTITIONS
    table = pd.DataFrame(
        {"single_copy_ct": usual, "single_copy_scale": scale}, design.targets.index
    )
    if design.kind == "partitions":
        # A target with no Ct says nothing of timing, and a slow enough assay would excuse any
        # amount. So, as for counts, its occupied partitions are taken to cross in time.
        targets = design.parts[0].rows.groupby("target_id")
        blind = targets.ct.count() == 0
        table.loc[blind, "single_copy_ct"] = np.minimum(usual, targets.cycles.min() - 12)[blind]
        table.loc[blind, "single_copy_scale"] = 1.0
    return dict(table)


def _observations(hierarchy: Hierarchy, part: Measurements) -> None:
    observations, rows = part.observations, part.rows
    hierarchy.add("case", observations, **observations.drop(columns=["target_id", "run"]))
    dim = "partition" if hierarchy.design.kind == "partitions" else "well"
    hierarchy.add(dim, rows, dim, case=part.observation_of_row)


def _qpcr(hierarchy: Hierarchy, part: Measurements) -> None:
    design, options, runs, tubes = hierarchy.design, hierarchy.options, part.runs, part.tubes
    calibrated = design.targets.calibrated.to_numpy()[runs.target_id]
    hierarchy.add("calibrated_target", hierarchy.rows["target"][0].query("calibrated"), "target")
    hierarchy.extend(
        "target", calibrated_target=hierarchy.position("calibrated_target", design.targets.index)
    )

    # A target on one plate has no plate effects. Without standards its first plate is the
    # reference, from which each other differs by two plates' shifts; and a slope cannot be seen.
    sloped = calibrated & runs.target_id.duplicated(keep=False)
    shifted = sloped | runs.target_id.duplicated()
    hierarchy.add("sloped_run", runs[sloped], "run")
    hierarchy.add("shifted_run", runs[shifted], "run", width=np.where(sloped, 1, 2**0.5)[shifted])
    hierarchy.add("unknown", design.samples.query("role == 'unknown'"), "target_sample")

    # A sample's one tube serves every target, so its error is part of the loading that a reference
    # measures, and cancels.
    alone = (tubes.role == "unknown") & ~tubes.sample_id.duplicated(keep=False)
    prepared = ~(alone & bool(options.reference)) & (tubes.spread == 0)
    hierarchy.add(
        "tube",
        tubes.assign(ratio=tubes.dilution.map("1:{:g}".format)),
        "tube",
        sample_id=tubes.sample_id,
        log_volume=np.log(options.template / tubes.dilution),
        standard=prepared & (tubes.role == "standard"),
        other=prepared & (tubes.role != "standard"),
        spread=np.hypot(tubes.spread, tubes.delay_error),
        sloped_run=hierarchy.position("sloped_run", tubes.run),
        shifted_run=hierarchy.position("shifted_run", tubes.run),
        unknown=hierarchy.position("unknown", tubes.sample_id),
    )


def _digital(hierarchy: Hierarchy, part: Measurements) -> None:
    runs, wells = part.runs, part.tubes
    if hierarchy.design.qpcr is None and hierarchy.options.likelihood and wells.cycles.isna().any():
        raise InputError(
            "The correction for late partitions needs the number of cycles run. Give --cycles, or "
            "a cycles column."
        )
    targets = hierarchy.rows["target"][0]
    blanked = targets[targets.index.isin(wells.target_id[wells.role == "blank"])]
    hierarchy.add("blanked_target", blanked, "target")
    hierarchy.extend("target", blanked_target=hierarchy.position("blanked_target", targets.index))
    hierarchy.add("digital_plate_run", runs[runs.target_id.duplicated(keep=False)], "run")
    hierarchy.add("delayed_well", wells[wells.target_id.duplicated(keep=False)], "well")
    hierarchy.add(
        "digital_well",
        wells,
        "well",
        sample_id=wells.sample_id,
        log_volume=np.log(wells.partition_volume / 1000 / wells.dilution)
        + NOTHING * (wells.role == "blank"),
        filled=wells.role != "blank",
        positives=wells.positives.astype(np.int64),
        partitions=wells.partitions.astype(np.int64),
        cycles=wells.cycles.astype(float),
        digital_plate_run=hierarchy.position("digital_plate_run", wells.run),
        delayed_well=hierarchy.position("delayed_well", wells.index),
    )
    _rain(hierarchy, wells)


def _rain(hierarchy: Hierarchy, wells: pd.DataFrame) -> None:
    """Add the samples whose partitions are in doubt, and how far that can move each well's ln λ."""
    counts = wells[["fewest_positives", "positives", "most_positives", "partitions"]].astype(float)
    fewest, best, most, total = counts.groupby(wells.sample_id).transform("sum").to_numpy().T
    rainy = rain.matters(most - fewest, best, total) & (wells.role != "blank").to_numpy()
    samples = hierarchy.design.samples
    hierarchy.add("rainy_sample", samples.loc[np.unique(wells.sample_id[rainy])], "target_sample")
    logs = rain.log_lam(counts.to_numpy().T[:3], counts.partitions.to_numpy())
    fall, rise = np.diff(logs, axis=0) * rainy
    position = hierarchy.position("rainy_sample", wells.sample_id)
    hierarchy.extend("digital_well", rainy_sample=position, fall=fall, rise=rise)


def _samples(hierarchy: Hierarchy) -> None:
    """Sort the samples by where their amounts come from."""
    design, options = hierarchy.design, hierarchy.options
    samples = design.samples.join(_ranges(hierarchy))
    study = regression(design, options) if options.formula else None
    studied = samples.index.isin([] if study is None else study.samples.index)
    referred = samples.index.isin([] if study is None else study.references.ravel())
    own_prior = "quantity" in options.priors
    # A blank with digital wells alone measures false positives, and has no amount.
    free = ~samples.nominal & ~studied & ((samples.role != "blank") | (samples.wells > 0))
    apart = free & ~referred & ~samples.digital & (not own_prior)
    empty = apart & ~samples.detected
    referred &= not own_prior

    # A prior that is flat down to a small share of a molecule, in all of a sample's wells together.
    samples["depth"] = (DEPTH + np.log(samples.wells.clip(lower=1))).where(apart, 0.0)
    for dim, chosen in (("free_sample", free & ~empty & ~referred), ("reference_sample", referred)):
        own = samples[chosen]
        hierarchy.add(dim, own, "target_sample", **own[["start", "width", "depth", "case"]])
    counted = options.likelihood != "normal" and options.start == "poisson"
    own = samples[empty | apart & counted]
    hierarchy.add(
        "sparse_sample",
        own,
        "target_sample",
        empty=empty[own.index],
        **own[["tube", "cycles", "wells", "start"]],
    )
    _study(hierarchy, study, samples, "free_sample" if own_prior else "reference_sample")

    nominal = np.log(samples.quantity.where(samples.nominal, 1.0) / options.template)
    calibrated = hierarchy.levels["target"].get(
        "calibrated_target", np.full(len(design.targets), -1)
    )
    hierarchy.add(
        "target_sample",
        samples,
        "target_sample",
        empty=empty,
        shift=np.select([samples.nominal, empty | ~(free | studied)], [nominal, NOTHING], 0.0),
        calibrated_target=np.where(samples.nominal, calibrated[samples.target_id], -1),
        **{
            dim: hierarchy.position(dim, samples.index)
            for dim in ("free_sample", "reference_sample", "sparse_sample", "studied_sample")
        },
    )


def _ranges(hierarchy: Hierarchy) -> pd.DataFrame:
    """Return what each sample's wells can measure: log amounts from `start`, over some `width`.

    Its least dilute `tube` has `wells` like it in all, which were watched for `cycles`. The prior
    is stretched by the rate of a `case`, unless digital wells pin the amount at any rate.
    """
    design, ranges = hierarchy.design, []
    table = pd.DataFrame(
        {"tube": -1, "case": -1, "wells": 0.0, "cycles": 0.0, "detected": False, "digital": False},
        design.samples.index,
    )
    if design.qpcr is not None:
        tubes, observations = design.qpcr.tubes, design.qpcr.observations
        start = -hierarchy.levels["tube"]["log_volume"]
        ranges.append(tubes[["sample_id"]].assign(start=start, end=start + QPCR_WIDTH))
        observations = observations.join(tubes[["sample_id", "dilution"]], on="tube")
        observations["watched"] = observations.ct.where(
            observations.kind == RIGHT_CENSORED, observations.cycles
        )
        observations = observations.sort_values(
            ["dilution", "watched"], ascending=[True, False], kind="stable"
        )
        first = observations.groupby("sample_id").first()
        like = observations.watched > observations.sample_id.map(first.watched) - 1
        share = (
            observations["count"]
            * like
            * observations.sample_id.map(first.dilution)
            / observations.dilution
        )
        seen = observations[observations.kind != RIGHT_CENSORED].drop_duplicates("sample_id")
        table.loc[first.index, "tube"], table.loc[first.index, "cycles"] = first.tube, first.watched
        table.loc[first.index, "wells"] = share.groupby(observations.sample_id).sum()
        table.loc[seen.sample_id, "case"], table.loc[seen.sample_id, "detected"] = seen.index, True
    if design.digital is not None:
        # From one molecule in a well to one empty partition in it; further if some are missed.
        wells = design.digital.tubes
        volume = wells.partition_volume / 1000 / wells.dilution
        timed = design.qpcr is None and hierarchy.options.likelihood is not None
        full = 1e6 if timed else np.log(wells.partitions + 2)
        start, end = -np.log(volume * wells.partitions), np.log(full / volume)
        ranges.append(wells[["sample_id"]].assign(start=start, end=end))
        table.loc[wells.sample_id.unique(), ["case", "digital"]] = -1, True
    ends = pd.concat(ranges).groupby("sample_id")
    return table.assign(start=ends.start.min(), width=ends.end.max() - ends.start.min())


def _study(
    hierarchy: Hierarchy, study: Regression | None, samples: pd.DataFrame, references: str
) -> None:
    """Add the formula, with each target's terms in an orthogonal basis of its own."""
    study = study or Regression(samples[:0], pd.DataFrame(), "", np.empty((0, 0), dtype=int))
    members, targets, matrix = samples.loc[study.samples.index], study.targets, study.matrix
    owner = pd.Index(targets.target_id).get_indexer(members.target_id)
    basis, to_terms = np.empty(matrix.shape), np.empty((len(targets), *[matrix.shape[1]] * 2))
    for i, size in enumerate(targets.samples):
        q, r = np.linalg.qr(matrix.to_numpy()[owner == i])
        scale = np.sign(np.diag(r)) * np.sqrt(size)
        basis[owner == i], to_terms[i] = q * scale, np.linalg.inv(r) * scale
    timed = np.zeros(len(members))
    if (part := hierarchy.design.qpcr) is not None:
        whole = (part.rows.status != "undetected").groupby(part.rows.sample_id).all()
        timed = whole.reindex(members.index, fill_value=False) & ~members.digital
    terms = pd.DataFrame({"term": matrix.columns})
    hierarchy.add("term", terms, ["term"], level=terms.index == 0)
    hierarchy.add(
        "studied_target",
        targets,
        "target",
        to_terms=to_terms,
        timed=np.bincount(owner, timed, len(targets)) / targets.samples,
    )
    # With one sample a group nothing measures biological scatter, so the model has none.
    hierarchy.add("replicated_target", targets[targets.replicated], "target")
    replicated = hierarchy.position("replicated_target", owner)
    hierarchy.add(
        "scattered_sample",
        members[replicated >= 0],
        "target_sample",
        replicated_target=replicated[replicated >= 0],
    )
    count = study.references.shape[1]
    positions = hierarchy.position(references, study.references.ravel())
    hierarchy.add(
        "studied_sample",
        members,
        "target_sample",
        studied_target=owner,
        replicated_target=replicated,
        scattered_sample=hierarchy.position("scattered_sample", members.index),
        basis=basis,
        references=positions.reshape(len(members), count),
        reference_share=np.full(len(members), 1 / max(count, 1)),
    )
