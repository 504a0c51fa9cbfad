"""The table of each target's parameters."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pcrbayes.results import flags
from pcrbayes.results.performance import single_molecule_detection
from pcrbayes.results.phases import located
from pcrbayes.results.plausibility import PLAUSIBLE_EFFICIENCY, assay_flags
from pcrbayes.results.posterior import Posterior, intervals
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE

# Each parameter that the table can list, with its meaning.
_TIMING = {
    "efficiency": "Fraction of molecules copied in each cycle; 1 is perfect doubling",
    "rate": "Growth rate per cycle, ln(1 + efficiency)",
    "phase_lengths": "Number of cycles that the phase lasts",
    "single_copy_ct": "Ct of a well that starts from one molecule",
    "dispersion": "Variance of the yield from one starting molecule, relative to its mean",
    "ct_sd": "SD of Ct that remains at high quantities, in cycles",
}
_QPCR = {
    "scale": "Amplifiable molecules per unit on the standards' labels",
    "standard_preparation_sd": "Scale of the error in preparing a standard, in ln quantity",
    "preparation_sd": "Scale of the preparation error that replicate wells share, in ln quantity",
    "plate_ct_sd": "Scale of the shifts of Ct between plates, in cycles",
    "plate_rate_sd": "SD of ln rate between plates",
    "inhibition_sd": "Scale of the differences in ln rate between samples",
    "detection_midpoint": "ln of the number of molecules at which half the wells amplify",
    "detection_slope": "Change in the log odds of amplifying, per unit of ln molecules",
    "failure_share": "Fraction of reactions that fail completely",
}
_DIGITAL = {
    "well_sd": "Scale of a digital well's error, in ln concentration",
    "plate_sd": "SD of ln concentration between digital plates",
    "well_ct_sd": "SD of Ct between digital wells, in cycles",
    "crowding": "Ratio of the molecules implied by partitions' Cts to those implied by their count",
    "false_positive_rate": "False positives per partition; 0 without blanks",
}
# Only some targets have these.
_OF_SOME = {
    "nonspecific_share": "Fraction of wells that make non-specific product",
    "nonspecific_ct": "Median Ct of the non-specific product alone",
    "nonspecific_ct_sd": "SD of the Ct of the non-specific product, in cycles",
    "artefact_share": "Fraction of wells with no target that give a late non-specific signal",
    "artefact_ratio": "Further late artefacts for each molecule of the target",
    "artefact_delay": "Cycles by which a typical artefact is later than a single molecule",
    "sample_delay": "Cycles by which a molecule is later in the samples than in the standards",
    "qpcr_share": "Fraction of the digital PCR count that qPCR detects",
    "sample_sd": "SD between biological samples, in ln quantity",
}
MEANINGS = _TIMING | _QPCR | _DIGITAL | _OF_SOME | {
    "phase_length": _TIMING["phase_lengths"],
    "stray_share": "Fraction of reactions whose Ct is an outlier",
    "single_molecule_detection": "Probability that a single molecule is detected",
}  # fmt: skip
# These are listed only for a target that is on several plates.
_BETWEEN_PLATES = ("plate_ct_sd", "plate_rate_sd", "plate_sd")
# The parameter that each of a target's flags is about.
_FLAGGED = {
    "implausible scale": "scale",
    "implausible dispersion": "dispersion",
    "methods disagree": "qpcr_share",
    "samples are delayed": "sample_delay",
}


def _parameters(posterior: Posterior, target: int) -> Iterator[tuple[str, np.ndarray]]:
    design = posterior.design
    qpcr, digital = (
        part is not None and (part.runs.target_id == target).sum()
        for part in (design.qpcr, design.digital)
    )
    timed = qpcr or (design.kind != "joint" and posterior.options.likelihood is not None)
    names = [*(_TIMING if timed else ()), *(_QPCR if qpcr else ()), *(_DIGITAL if digital else ())]
    for name in [*names, *(["stray_share"] if timed else [])]:
        plates = digital if name in _DIGITAL else qpcr + design.targets.external[target]
        if name not in posterior or (name in _BETWEEN_PLATES and plates < 2):
            continue
        if name == "standard_preparation_sd" and not design.targets.calibrated[target]:
            continue
        values = posterior[name][target]
        if values.ndim == 1:
            yield name, values
        else:
            yield from (
                (f"{name.removesuffix('s')}_{i}", each) for i, each in enumerate(values.T, 1)
            )
    if timed and not qpcr:
        yield "single_molecule_detection", single_molecule_detection(posterior.thin(1000), target)
    for name in _OF_SOME:
        if not np.isnan(values := posterior.by_target(name, np.nan)[target]).all():
            yield name, values


def _from_prior(posterior: Posterior, target: int) -> set[str]:
    """Name the parameters on which this design has next to no information."""
    design = posterior.design
    rows = design.parts[0].rows
    blind = design.kind == "partitions" and rows.ct[rows.target_id == target].isna().all()
    if design.kind == "counts" or blind:
        return {*_TIMING, "crowding", "single_molecule_detection"}
    if design.qpcr is None:
        known = {"threshold", "single_copy_ct"} & set(posterior.options.priors)
        return set() if known else {"efficiency", "rate"}
    # These SDs are two thirds of the default priors'.
    vague = posterior["single_copy_ct"][target].std() > 1.8
    names = {"single_copy_ct", "scale"} if vague else set()
    if target in design.ct_ceilings and "dispersion" not in posterior.options.priors:
        names.add("dispersion")
    if posterior.options.phases > 1:
        rates, lengths = located(posterior, target)
        names |= {f"phase_length_{i}" for i in np.flatnonzero(~lengths) + 1}
        return names | {
            f"{name}_{i}" for i in np.flatnonzero(~rates) + 1 for name in ("rate", "efficiency")
        }
    # A rate far from the usual is wide for other reasons.
    log_rate = np.log(posterior["rate"][target] / TYPICAL_RATE)
    if log_rate.std() > 0.06 and abs(np.median(log_rate)) < 0.2:
        names |= {"efficiency", "rate"}
    return names


def assay_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    tables, of_targets = [], assay_flags(posterior)
    low, high = PLAUSIBLE_EFFICIENCY
    for i, target in enumerate(posterior.design.targets.target):
        draws = dict(_parameters(posterior, i))
        table = pd.concat([intervals(values, prob) for values in draws.values()], ignore_index=True)
        table.insert(0, "parameter", list(draws))
        table.insert(0, "target", target)
        fixed = (table.lower == table.upper) & (table.parameter != "single_molecule_detection")
        raised = {
            "implausible efficiency": (table.parameter == "efficiency")
            & ~table.estimate.between(low, high),
            "rests on the prior": table.parameter.isin(_from_prior(posterior, i)) & ~fixed,
            "fixed": fixed,
            "non-specific product": table.parameter == "nonspecific_share",
        }
        raised |= {
            flag: (table.parameter == name) & of_targets[flag][i]
            for flag, name in _FLAGGED.items()
            if flag in of_targets
        }
        tables.append(table.assign(flags=flags.join(raised, len(table))))
    return pd.concat(tables, ignore_index=True)
