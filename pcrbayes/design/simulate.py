"""Simulated experiments whose truth is known."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io import read
from pcrbayes.shared_math.ct_draws import well_ct
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution, fitted_clock, usual_rate

_STANDARDS = (1e5, 1e4, 1e3, 100.0, 10.0, 1.0)
# The range of the default quantities, in molecules per well for qPCR and otherwise in copies/µL.
_SPANS = {"qpcr": (0.3, 1e5), "counts": (2, 2e3), "partitions": (50, 1e3), "joint": (2, 2e3)}
_SAMPLES = {"qpcr": 25, "counts": 8, "partitions": 3, "joint": 8}


def simulate(
    quantities: int | Sequence[float] | Mapping[str, float] | None = None,
    *,
    kind: str = "qpcr",
    replicates: int = 3,
    standards: Sequence[float] | None = None,
    blanks: int | None = None,
    plates: int = 1,
    target: str = "target",
    likelihood: str = "noisy",
    start: str = "poisson",
    efficiency: float | Sequence[float] = 0.95,
    phase_lengths: Sequence[float] | None = None,
    single_copy_ct: float | None = None,
    threshold: float | None = None,
    dispersion: float = 0.26,
    ct_sd: float = 0.15,
    scale: float = 1.0,
    preparation_sd: float = 0.05,
    plate_ct_sd: float = 0.4,
    stray_share: float = 0.0,
    failure_share: float = 0.0,
    cycles: float = 45,
    partitions: int | None = None,
    partition_volume: float = 0.85,
    well_sd: float = 0.02,
    template_volume: float = 2.0,
    random_seed: Any = None,
) -> pd.DataFrame:
    """Simulate an experiment, and return its wells table with the true quantities in `truth`.

    The default is a 96-well plate: six standards, a blank and 25 unknowns, all in triplicate.
    Plates are filled row by row, with replicates side by side.

    Parameters
    ----------
    quantities
        The true quantities of the unknown samples, as a list or as a mapping from their names. A
        single integer gives that many samples, evenly spaced on a log scale. Quantities are per
        reaction if `kind` is "qpcr", and otherwise in copies/µL.
    kind : {"qpcr", "counts", "partitions", "joint"}
        The kind of data: qPCR Ct values, digital PCR counts, a Ct for each digital partition, or
        qPCR and digital counts of the same samples.
    replicates
        The number of wells for each sample.
    standards, blanks
        The quantities of the standards and the number of blank wells, which every plate gets. By
        default there are none unless `kind` is "qpcr".
    plates
        The number of plates. The unknown samples are assigned to them in rotation.
    target
        The name of the target.
    likelihood, start
        The distribution of Ct, as in `pcrbayes.models.qpcr`. It also applies to digital partitions,
        so with a late `single_copy_ct` or a high `threshold`, some partitions that hold the target
        are counted as negative.
    efficiency
        The amplification efficiency, where 1 is perfect doubling. With `phase_lengths`, give one
        value for each phase.
    phase_lengths
        The number of cycles in each phase except the last.
    single_copy_ct, threshold
        The Ct of a single molecule, or the number of molecules at the threshold. Give at most one
        of them. The default is a Ct of 38 in a qPCR well, and of 26 in a partition.
    dispersion
        The variance of the yield from one starting molecule, relative to its mean.
    ct_sd, plate_ct_sd
        The SD of Ct between wells at high quantities, and between plates.
    scale
        The number of molecules per unit of quantity.
    preparation_sd, well_sd
        The SDs, in ln quantity, of the preparation error that replicate qPCR wells share and of the
        error of each digital well. Both errors are drawn from normal distributions.
    stray_share, failure_share
        The fractions of qPCR wells whose Ct is an outlier, and that fail to amplify.
    cycles
        The number of cycles run.
    partitions, partition_volume
        The number of partitions in a digital well, and the volume of one in nL. The default number
        is 20,000, or 770 if `kind` is "partitions".
    template_volume
        The volume of sample in each qPCR well of a joint experiment, in µL.
    random_seed
        A seed or a NumPy generator, which makes the table reproducible.

    Examples
    --------
    >>> wells = simulate({"river": 2, "pond": 400}, random_seed=1)
    >>> wells.groupby("role").size().to_dict()
    {'blank': 3, 'standard': 18, 'unknown': 6}
    """
    _check(locals())
    rng, distribution = np.random.default_rng(random_seed), WellDistribution(likelihood, start)
    rate = np.log1p(efficiency)
    lengths = None if phase_lengths is None else np.asarray(phase_lengths, dtype=float)
    clock = fitted_clock(rate, lengths)
    unknowns = _unknowns(_SAMPLES[kind] if quantities is None else quantities, _SPANS[kind])

    def cts(lam: np.ndarray, typical_ct: float, shift: Any, shares: tuple) -> np.ndarray:
        log_x = np.log(threshold) if threshold else clock(np.array(single_copy_ct or typical_ct))
        with np.errstate(divide="ignore"):
            reaction = Reaction(
                np.log(np.maximum(lam, 1e-300)), log_x + shift * usual_rate(clock), rate, lengths,
                dispersion, ct_sd * usual_rate(clock), -0.5, 1.5, *shares,
            )  # fmt: skip
            ct = well_ct(distribution, rng, lam.shape, cycles, reaction)
        return np.where((ct < cycles) & (lam > 0), ct, np.nan)

    tables = []
    if kind in ("qpcr", "joint"):
        qpcr_only = kind == "qpcr"
        levels = (_STANDARDS if qpcr_only else ()) if standards is None else standards
        wells = _layout(
            unknowns,
            levels,
            replicates,
            (3 if qpcr_only else 0) if blanks is None else blanks,
            plates,
        )
        tube, plate = wells.groupby(["plate", "sample"]).ngroup(), wells.groupby("plate").ngroup()
        per_unit = np.where(qpcr_only | (wells.role == "standard"), scale, template_volume)
        lam = wells.truth * per_unit * np.exp(rng.normal(0, preparation_sd, tube.max() + 1)[tube])
        shift = rng.normal(0, plate_ct_sd * (plates > 1), plates)[plate]
        ct = cts(lam.to_numpy(), 38.0, shift, (stray_share, failure_share))
        tables.append(wells.assign(ct=ct, cycles=float(cycles)))
    if kind != "qpcr":
        wells = _layout(unknowns, (), replicates, blanks or 0, plates)
        wells = wells.assign(plate="digital " + wells.plate, partition_volume=partition_volume)
        count = partitions or (770 if kind == "partitions" else 20_000)
        lam = wells.truth * partition_volume / 1000 * np.exp(rng.normal(0, well_sd, len(wells)))
        if kind == "joint":
            positives = rng.binomial(count, -np.expm1(-lam))
        else:
            ct = np.array([cts(np.full(count, mean), 26.0, 0.0, (0.0, 0.0)) for mean in lam])
            positives = np.isfinite(ct).sum(axis=1)
            wells["cycles"] = float(cycles)
        if kind == "partitions":
            numbers = np.tile(np.arange(1, count + 1), len(wells))
            tables.append(
                wells.loc[wells.index.repeat(count)].assign(partition=numbers, ct=ct.ravel())
            )
        else:
            tables.append(wells.assign(positives=positives, partitions=count))
    return read(pd.concat(tables, ignore_index=True).assign(target=target))


def _unknowns(quantities: Any, span: tuple[float, float]) -> dict[str, float]:
    """Return the true quantity of each unknown sample, by name."""
    if isinstance(quantities, int | np.integer):
        quantities = [float(f"{value:.2g}") for value in np.geomspace(*span, quantities)]
    if not isinstance(quantities, Mapping):
        digits = len(str(len(quantities)))
        quantities = {f"sample {i:0{digits}}": value for i, value in enumerate(quantities, 1)}
    return dict(quantities)


def _layout(
    unknowns: dict[str, float],
    standards: Sequence[float],
    replicates: int,
    blanks: int,
    plates: int,
) -> pd.DataFrame:
    """Return a row for each well, with its plate, position, sample, role and true quantity."""
    tables = []
    for plate in range(plates):
        rows = [(f"standard {q:g}", "standard", q, q) for q in standards for _ in range(replicates)]
        rows += [("blank", "blank", np.nan, 0.0)] * blanks
        for name, truth in list(unknowns.items())[plate::plates]:
            rows += [(name, "unknown", np.nan, truth)] * replicates
        columns = 12 if len(rows) <= 96 else 24
        names = [
            f"{chr(65 + i // columns)}{i % columns + 1}" if len(rows) <= 384 else str(i + 1)
            for i in range(len(rows))
        ]
        table = pd.DataFrame(rows, columns=["sample", "role", "quantity", "truth"])
        tables.append(table.assign(plate=f"plate {plate + 1}", well=names))
    wells = pd.concat(tables, ignore_index=True).astype({"quantity": float, "truth": float})
    if wells.empty:
        raise InputError("There is nothing to simulate: give quantities, standards or blanks.")
    return wells


def _check(arguments: dict[str, Any]) -> None:
    """Raise an `InputError` if any argument of `simulate` is invalid."""
    choices = {
        "kind": _SPANS,
        "likelihood": ("noisy", "paper", "normal"),
        "start": ("poisson", "fixed"),
    }
    may_be_zero = ("quantities", "blanks", "ct_sd", "stray_share", "failure_share")
    for name, value in arguments.items():
        if name in choices and value not in choices[name]:
            raise InputError(f"{name} is {value!r}, but must be one of {', '.join(choices[name])}.")
        if value is None or name in (*choices, "target", "random_seed"):
            continue
        numbers = np.asarray(
            [*value.values()] if isinstance(value, Mapping) else value, dtype=float
        )
        allow_zero = name in may_be_zero or name.endswith("_sd")
        if not (np.isfinite(numbers) & ((numbers >= 0) if allow_zero else (numbers > 0))).all():
            bound = "zero or more" if allow_zero else "above zero"
            raise InputError(f"{name} is {value!r}, but must be {bound}.")
    if arguments["stray_share"] + arguments["failure_share"] > 1:
        raise InputError(
            "stray_share and failure_share add up to more than 1. They are fractions of the "
            "wells, so lower one of them."
        )
    if arguments["threshold"] and arguments["single_copy_ct"]:
        raise InputError("Give threshold or single_copy_ct, not both.")
    lengths = arguments["phase_lengths"]
    if np.shape(arguments["efficiency"]) != (() if lengths is None else (len(lengths) + 1,)):
        raise InputError(
            "efficiency needs one value for each phase, which is one value more than "
            "phase_lengths has."
        )
