"""The structure of an experiment: which wells share a tube, a sample, a plate and a target."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pcrbayes.design import other_products, plate_checks
from pcrbayes.design.external_curves import with_external_curves
from pcrbayes.design.options import Options, Section
from pcrbayes.errors import InputError
from pcrbayes.io import has_other_product
from pcrbayes.kernels.arrays import NUMPY, Backend
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE
from pcrbayes.shared_math.ct_likelihood import WellDistribution

if TYPE_CHECKING:
    from pcrbayes.design.cautions import Caution
    from pcrbayes.design.regression import Regression

CONCENTRATION = "copies/µL"
# The column that says why screening left a well out; and its word for one that is no replicate.
REASON, UNLIKE = "excluded_as", "unlike"
# What is added to a sample's name to name its no-RT control.
NO_RT = " (no RT)"
_KINDS = {
    "detected": OBSERVED,
    "early": LEFT_CENSORED,
    "late": RIGHT_CENSORED,
    "undetected": RIGHT_CENSORED,
}


def _groups(table: pd.DataFrame, keys: list[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """Number the distinct `keys` in order of appearance, and return each one's first row."""
    codes = table.groupby(keys, sort=False, dropna=False).ngroup().to_numpy(dtype=np.int64)
    return codes, table.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)


def labels(*columns: Iterable) -> list[str]:
    """Join columns into the labels of a dim, numbering the second and later uses of one."""
    seen: Counter[str] = Counter()
    unique = []
    for row in zip(*columns, strict=True):
        label = " | ".join(map(str, row))
        seen[label] += 1
        unique.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
    return unique


def is_digital(wells: pd.DataFrame) -> pd.Series:
    """Tell the rows of digital PCR, counts and partitions alike, from those of qPCR."""
    return (
        wells.filter(["positives", "partitions", "partition"])
        .replace("", np.nan)
        .notna()
        .any(axis=1)
    )


def is_replicated_or_standard(wells: pd.DataFrame) -> np.ndarray:
    """Mark the wells whose amount is also shown by another well of the sample, or by a label."""
    return (wells.sample_id.duplicated(keep=False) | (wells.role == "standard")).to_numpy()


def kind_of(wells: pd.DataFrame) -> str:
    """Return one of qpcr, counts, partitions and joint."""
    used = wells[wells.status != "excluded"]
    if not (digital := is_digital(used)).any():
        return "qpcr"
    if not digital.all():
        return "joint"
    single = "partition" in used and (used.partition.fillna("") != "").all()
    return "partitions" if single else "counts"


@dataclass(frozen=True)
class Measurements:
    """The wells of one method.

    Attributes
    ----------
    rows
        The wells table's rows, with their `tube`, `sample_id` and `target_id`. An `anchor` is a
        well that cannot be an outlier.
    tubes
        A sample at one dilution on one plate, whose wells share an error of preparation. In digital
        PCR, where each well has an error of its own, a well.
    runs
        A target on a plate.
    pooled
        Whether wells of one tube that have the same outcome count as one observation.
    """

    rows: pd.DataFrame
    tubes: pd.DataFrame
    runs: pd.DataFrame
    pooled: bool = True

    @classmethod
    def from_rows(cls, rows: pd.DataFrame, tube_keys: list[str]) -> Self:
        run, runs = _groups(rows, ["target_id", "plate"])
        rows = rows.assign(run=run)
        tube, tubes = _groups(rows, ["run", "sample_id", *tube_keys])
        rows = rows.assign(tube=tube)
        tubes = tubes.assign(tube=tubes.index, rows=np.bincount(tube))
        return cls(rows, tubes, runs[["target_id", "target", "plate"]])

    @cached_property
    def _observations(self) -> tuple[np.ndarray, pd.DataFrame]:
        rows = self.rows
        in_tube = rows.groupby("tube").tube.transform("size")
        table = rows[["tube", "run", "target_id", "cycles"]].assign(
            kind=rows.status.map(_KINDS).astype(np.int64),
            ct=rows.ct.where(rows.status != "undetected", rows.cycles),
            # Only other wells can show that one is an outlier or has failed. Without them the
            # mixture would add nothing but a faint chance of any quantity whatever.
            can_be_outlier=((in_tube > 1) & ~rows.anchor).astype(float),
            can_fail=is_replicated_or_standard(rows).astype(float),
        )
        table["well_id"] = np.arange(len(table))
        keys = ["tube", "kind", "ct", "cycles", "can_be_outlier"] if self.pooled else ["well_id"]
        codes, observations = _groups(table, keys)
        return codes, observations.assign(count=np.bincount(codes))

    @property
    def observations(self) -> pd.DataFrame:
        """The distinct Ct observations, each with its frequency weight as `count`.

        The non-detects of a tube, for example, are a single observation. `well_id` is the position
        in `rows` of its first well.
        """
        return self._observations[1]

    @property
    def observation_of_row(self) -> np.ndarray:
        return self._observations[0]


@dataclass(frozen=True)
class Design:
    """A wells table, indexed for a model, with the options that define the model.

    Attributes
    ----------
    wells
        The whole table. Excluded wells are here alone.
    targets
        Each has its `unit`, and is `calibrated` if it has a qPCR standard curve. An `external`
        one's assay comes from an earlier fit, or from a given slope and intercept.
    samples
        A row for each target and sample. A `nominal` one takes its amount from its label.
    qpcr, digital
        The wells of each method, if there are any.
    template_volume
        The µL of sample in a qPCR well, where digital wells put the quantities in copies per µL.
        Otherwise it is None, and they are per well, in the standards' unit.
    early_format
        Whether it belongs to a saved fit of format 1 or 2. The regression of such a fit took no
        account of the amounts that were sampled, and its design was not checked.
    """

    wells: pd.DataFrame
    targets: pd.DataFrame
    samples: pd.DataFrame
    qpcr: Measurements | None
    digital: Measurements | None
    options: Options
    template_volume: float | None
    early_format: bool = False

    @classmethod
    def from_wells(cls, wells: pd.DataFrame, options: Options | None = None) -> Self:
        options = options or Options()
        known = ["plate", "well", "sample", "target", "role", "quantity", "unit", "dilution"]
        known += ["status", "ct", "cycles", "positives", "partitions", "partition_volume"]
        rows = wells.reindex(columns=[*known, "partition"]).assign(digital=is_digital(wells))
        rows["spread"] = _spreads(wells)
        rows = rows.assign(**_delays(wells), other_product=has_other_product(wells))
        # Such a Ct shows only that the target's own product had not yet crossed the threshold.
        # A blank with a primer dimer is clean.
        rows.loc[rows.other_product, "status"] = "late"
        clean = rows.other_product & rows.role.isin(["blank", "no_rt"])
        rows.loc[clean, ["status", "ct"]] = "undetected", np.nan
        for end in ("fewest_positives", "most_positives"):
            rows[end] = wells.get(end, np.nan) if "uncertain" in wells else np.nan
        rows = rows.replace({"partition": {"": np.nan}})[rows.status != "excluded"]
        if rows.empty:
            raise InputError("Every well is excluded, so there is nothing to fit.")
        rows = _name_samples(rows)
        target_id, targets = _groups(rows, ["target"])
        rows = rows.assign(target_id=target_id)
        sample_id, samples = _groups(rows, ["target_id", "sample"])
        rows = rows.assign(sample_id=sample_id, anchor=False)
        if options.formula is not None:
            rows["anchor"] = _middle_wells(rows)

        qpcr, digital = rows[~rows.digital], rows[rows.digital]
        standards = qpcr[qpcr.role == "standard"]
        targets = targets[["target"]].assign(
            target_id=targets.index,
            calibrated=targets.index.isin(standards.target_id),
            unit=_units(standards).reindex(targets.index, fill_value="copies"),
        )
        targets = with_external_curves(targets, rows, options)
        if not digital.empty:
            targets["unit"] = CONCENTRATION
        samples = samples[["target_id", "target", "sample", "role", "quantity"]].assign(
            # Digital PCR is absolute, so only a qPCR standard takes its amount from its label.
            nominal=samples.index.isin(standards.sample_id)
        )
        return cls(
            wells,
            targets,
            samples,
            None if qpcr.empty else Measurements.from_rows(qpcr, ["dilution"]),
            None if digital.empty else _digital(digital, keep_partitions=qpcr.empty),
            options,
            None if qpcr.empty or digital.empty else options.template_volume,
        )

    @cached_property
    def kind(self) -> str:
        return kind_of(self.wells)

    @property
    def cts(self) -> Measurements | None:
        """The measurements whose Ct values are fitted."""
        return self.digital if self.kind == "partitions" else self.qpcr

    @property
    def parts(self) -> list[Measurements]:
        return [part for part in (self.qpcr, self.digital) if part is not None]

    @cached_property
    def regression(self) -> "Regression | None":
        """The formula's samples and matrices. It raises an `InputError` if they cannot be made."""
        if self.options.formula is None:
            return None
        # Here, because formulaic is slow to import, and most fits have no formula.
        from pcrbayes.design.regression import regression

        return regression(self)

    @cached_property
    def cautions(self) -> "list[Caution]":
        """What may make the formula's intervals mislead."""
        if self.options.formula is None or self.early_format:
            return []
        from pcrbayes.design.cautions import cautions

        return cautions(self)

    @cached_property
    def other_products(self) -> pd.DataFrame:
        """`targets`, with whether each shows non-specific product and late artefacts."""
        return other_products.evidence(self)

    @cached_property
    def ct_ceilings(self) -> pd.Series:
        """The Ct at which a target's late Cts pile up, for the targets that have one."""
        return other_products.ceilings(self)

    @cached_property
    def plate_checks(self) -> pd.DataFrame:
        """The qPCR runs, with whether the standards of each agree with the other plates'."""
        assert self.qpcr is not None
        return plate_checks.compare_standards(self.qpcr)

    @property
    def template(self) -> float:
        """What turns a sample's amount into molecules in an undiluted qPCR well."""
        return self.template_volume or 1.0

    @property
    def source_options(self) -> dict[str, Any]:
        """The options that turn quantities into concentrations in the source."""
        given = self.options.given(Section.SOURCE)
        if self.kind == "joint":  # Its quantities are per µL already.
            given.pop("template_volume", None)
        return given

    def distribution(self, backend: Backend = NUMPY) -> WellDistribution:
        """Return the distribution of a well's Ct."""
        default = "paper" if self.kind == "counts" else "noisy"
        likelihood, start = self.options.likelihood or default, self.options.start
        return WellDistribution(likelihood, start, backend, self.kind == "partitions")


def _spreads(wells: pd.DataFrame) -> Any:
    """Return the scale of an error that spans a tube's wells, where they are not replicates."""
    if REASON not in wells or not (unlike := wells[REASON] == UNLIKE).any():
        return 0.0
    tubes = [wells[name] for name in ("plate", "target", "sample", "dilution")]
    cts = wells.ct.where(wells.status != "undetected").fillna(wells.cycles)
    kept = cts.where(wells.status != "excluded").groupby(tubes, dropna=False).transform("median")
    gap = (cts - kept).abs().where(unlike).groupby(tubes, dropna=False).transform("max")
    # The 95% range of Student's t is 2.8 scales.
    return gap.fillna(0.0) * TYPICAL_RATE / 2.5


def has_delays(wells: pd.DataFrame) -> bool:
    """Tell whether the Cts came from curves, with the delays that those show."""
    return {"delay", "delay_sd", "signal_flags"} <= set(wells)


def _delays(wells: pd.DataFrame) -> dict[str, Any]:
    """Take from each Ct the delay that its tube's curves show, and return the tube's `delay_error`.

    An inhibitor is in the whole tube. Standards set the mark, and so have no delay.
    """
    if not has_delays(wells):
        return {"delay_error": 0.0, "slow": False}
    seen = (wells.status == "detected") & (wells.role != "standard")
    slow = wells.signal_flags.str.contains("inhibited").astype(float)
    each = wells[["delay", "delay_sd"]].astype(float).assign(slow=slow).where(seen)
    tubes = [wells[name] for name in ("plate", "target", "sample", "role", "dilution")]
    mean = each.groupby(tubes, dropna=False).transform("mean").fillna(0.0)
    return {
        "ct": wells.ct - mean.delay * seen,
        # That SD is known from four inhibitors, so it serves as the scale of Student's t.
        "delay_error": mean.delay_sd * TYPICAL_RATE,
        "slow": mean.slow >= 0.5,
    }


def _middle_wells(rows: pd.DataFrame) -> pd.Series:
    """Mark the middle Cts of unknowns that have three or more. These cannot be outliers.

    Otherwise a formula could overrule most of a sample's wells in favour of the one that suits it,
    and the posterior would have a mode for each choice.
    """
    cts = rows.ct.where((rows.role == "unknown") & (rows.status == "detected") & ~rows.digital)
    tubes = cts.groupby([rows.plate, rows.sample_id, rows.dilution])
    count = tubes.transform("count")
    return (count > 2) & ((tubes.rank(method="first") - (count + 1) / 2).abs() < 1)


def _units(standards: pd.DataFrame) -> pd.Series:
    for target, units in standards.groupby("target", sort=False).unit.unique().items():
        if len(units) > 1:
            raise InputError(
                f"The standards of target {target!r} are in several units: {', '.join(units)}. "
                "Convert them to one."
            )
    return standards.groupby("target_id").unit.first()


def _name_samples(rows: pd.DataFrame) -> pd.DataFrame:
    """Give each level of standard one name, and no two different things the same name."""
    rows = rows.copy()
    standard = (rows.role == "standard") & ~rows.digital
    levels = rows[standard]
    # A digital well of the same name is that standard, measured again.
    once = levels.drop_duplicates(["target", "sample", "quantity"])
    once = once.drop_duplicates(["target", "sample"], keep=False).set_index(["target", "sample"])
    level = once.quantity.reindex(pd.MultiIndex.from_frame(rows[["target", "sample"]])).to_numpy()
    again = rows.digital & ~np.isnan(level)
    rows.loc[again, "role"], rows.loc[again, "quantity"] = "standard", level[again]
    standard |= again

    levels = rows[standard]
    names = levels.groupby(["target", "quantity"])["sample"].transform("nunique")
    quantities = levels.groupby(["target", "sample"]).quantity.transform("nunique")
    unclear = levels[(names > 1) | (quantities > 1)][["target", "quantity"]].drop_duplicates()
    renamed = standard & pd.MultiIndex.from_frame(rows[["target", "quantity"]]).isin(
        pd.MultiIndex.from_frame(unclear)
    )
    rows.loc[renamed, "sample"] = [f"standard {q:.10g}" for q in rows.quantity[renamed]]
    no_rt = (rows.role == "no_rt") & rows["sample"].isin(rows["sample"][rows.role != "no_rt"])
    rows.loc[no_rt, "sample"] += NO_RT
    shared = rows.groupby(["target", "sample"]).role.transform("nunique") > 1
    rows.loc[shared, "sample"] += " (" + rows.role[shared] + ")"
    return rows


def _digital(rows: pd.DataFrame, keep_partitions: bool) -> Measurements:
    """Index digital wells. Partitions are counted up unless every row is one."""
    single = rows.partition.notna()
    if single.any():
        well = rows[single].assign(positive=rows.status != "undetected")
        well = well.groupby(["plate", "well", "target"], sort=False).positive
        rows = rows.assign(
            positives=well.transform("sum").reindex(rows.index).fillna(rows.positives),
            partitions=well.transform("size").reindex(rows.index).fillna(rows.partitions),
        )
    lacking = rows[rows.partition_volume.isna()]
    if not lacking.empty:
        raise InputError(
            f"Well {lacking.well.iloc[0]} of plate {lacking.plate.iloc[0]!r} has no partition "
            "volume. Give it in nL, with --partition-volume or a partition_volume column."
        )
    rows = rows.fillna({"fewest_positives": rows.positives, "most_positives": rows.positives})
    if single.all() and keep_partitions:
        return Measurements.from_rows(rows, ["well"])
    rows = rows[~(single & rows.duplicated(["plate", "well", "target"]))]
    rows = rows.assign(
        partition=np.nan,
        status=np.where(rows.positives > 0, "detected", "undetected"),
        row=rows.index,
    )
    return Measurements.from_rows(rows, ["row"])
