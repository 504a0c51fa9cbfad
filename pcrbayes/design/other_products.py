"""Which targets show other products than their own, and so get parameters for them.

`pcrbayes.shared_math.nonspecific` describes the two kinds. Where the wells show neither, the model
leaves them out, which saves time and changes the posterior very little.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pcrbayes.design.external_curves import calibrated_assays
from pcrbayes.design.plug_in import TYPICAL_SINGLE_COPY_CT
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE

if TYPE_CHECKING:
    from pcrbayes.design.indexing import Design

NONSPECIFIC = ("nonspecific_share", "nonspecific_ct", "nonspecific_ct_sd")
ARTEFACTS = ("artefact_share", "artefact_ratio", "artefact_delay")
# A Ct is late if it follows the single-copy Ct by over 3.5 cycles, as a true molecule seldom does.
_LATE = 3.5
# Non-specific product is negligible in a well that crosses this many cycles before the blanks,
# where it is under 2% of the yield.
_NEGLIGIBLE_FROM = 6.0
# Without standards near one molecule, the single-copy Ct is taken to be in this range.
_SINGLE_COPY_RANGE = (36.5, 41.0)
# In a large study, outliers explain the late Cts if they are under this share of the weak ones.
_FEW_LATE = 0.01
# A tube is sparse, so that a positive well holds about one molecule, with over this share negative.
_SPARSE = 0.25
# The samples may be delayed if three quarters of their sparse Cts are so many cycles after the
# standards' median. It takes so many such Cts of standards, and of samples.
_DELAYED, _STANDARD_CTS, _SAMPLE_CTS = 0.5, 3, 10
# Cts pile up if the latest quarter of the sparse ones spans under this many cycles, and under half
# the span of the quarter before. It takes so many Cts, and the last 2% are not counted.
_PILE, _PILE_CTS = 0.3, 50
# The roles whose wells hold a standard's kind of template, and not a sample's.
CONTROL_ROLES = ("standard", "positive")


def _is_switched_off(design: "Design", name: str) -> bool:
    """Tell whether the user fixed a parameter at zero. A design holds its priors as text."""
    return set(design.options.priors.get(name, "default")) <= set("0.[], ")


def are_modelled(design: "Design") -> bool:
    """Tell whether a blank's Cts are put down to other products, and not to a quantity of its own.

    The other likelihoods and the fixed start serve for comparison, and are kept as published.
    """
    options = design.options
    usual = options.likelihood in (None, "noisy") and options.start == "poisson"
    wanted = not _is_switched_off(design, "nonspecific_share")
    return design.qpcr is not None and usual and wanted and not design.early_format


def evidence(design: "Design") -> pd.DataFrame:
    """Return what each target's wells show.

    Returns
    -------
    DataFrame
        `Design.targets`, with these columns. A target has `nonspecific` product if a blank
        amplified in time for a single molecule, and `blank_ct` is then such blanks' median Ct. It
        is `in_most_blanks` if most blank wells did. A target has `artefacts` if other wells than
        its standards are too late for a single molecule. A prior for either kind's parameters, or
        a calibration that has them, counts as evidence too. A target is `delayed` if its samples'
        single molecules cross later than its standards' do.

        The product is `negligible` if all other Cts are far earlier than the blanks'. It then gets
        no parameters, and each blank has an amount of its own, as a sample has.
    """
    targets = design.targets.assign(
        nonspecific=False, negligible=False, in_most_blanks=False, artefacts=False, delayed=False
    )
    targets["blank_ct"] = TYPICAL_SINGLE_COPY_CT - 3
    if design.qpcr is None or not are_modelled(design):
        return targets
    rows, priors = design.qpcr.rows, design.options.priors
    sparse = _sparse_cts(rows)
    single = rows.target_id.map(_single_copy_cts(rows, sparse, targets))
    seen, blank = rows.status.isin(["detected", "early"]), rows.role == "blank"
    allowed = not _is_switched_off(design, "artefact_share")
    late = seen & (rows.ct > single + _LATE) & (rows.role != "standard") & allowed

    def count(wells: pd.Series) -> np.ndarray:
        return np.bincount(rows.target_id, wells, len(targets))

    def given(names: tuple[str, ...]) -> np.ndarray:
        assays = calibrated_assays(design.options)
        # A calibration's record names a parameter with its transform, as in "ln artefact_delay".
        known = [
            x in assays and any(each.endswith(names[-1]) for each in assays[x]["names"])
            for x in targets.target
        ]
        return np.array(known) | bool(set(names) & set(priors)) & (count(seen | ~seen) > 0)

    amplified, weak = blank & seen & ~late, seen & (rows.ct > single - 2)
    in_tail = (count(late) > _FEW_LATE * count(weak)) | (count(late & blank) > 0)
    targets.update(rows.ct[amplified].groupby(rows.target_id).median().rename("blank_ct"))
    near = seen & ~blank & (rows.ct > rows.target_id.map(targets.blank_ct) - _NEGLIGIBLE_FROM)
    negligible = (count(amplified) > 0) & (count(seen & ~blank) > 0) & (count(near) == 0)
    negligible &= ~given(NONSPECIFIC) & ~given(ARTEFACTS)
    return targets.assign(
        nonspecific=((count(amplified) > 0) | given(NONSPECIFIC)) & ~negligible,
        negligible=negligible,
        in_most_blanks=(2 * count(amplified) > count(blank)) & ~negligible,
        artefacts=(in_tail | given(ARTEFACTS)) & allowed & ~negligible,
        delayed=(targets.index.isin(_delayed_targets(rows, sparse)) | given(("sample_delay",)))
        & (not _is_switched_off(design, "sample_delay")),
    )


def _sparse_cts(rows: pd.DataFrame) -> pd.Series:
    """Return the Cts of the wells that hold about one molecule, and NaN for the others."""
    ct = rows.ct.where(rows.status == "detected")
    level = [rows.sample_id, rows.dilution]
    sparse = (rows.status == "undetected").groupby(level).transform("mean") > _SPARSE
    # Beside strong wells, a negative one has failed.
    return ct.where(sparse & (ct.groupby(level).transform("median") > _SINGLE_COPY_RANGE[0] - 5))


def ceilings(design: "Design") -> pd.Series:
    """Return the Ct at which a target's late Cts pile up, for the targets that have one.

    The Cts of single molecules thin out slowly at the late end. Where they crowd there instead, the
    software has given much the same Ct to every curve that had hardly risen when the run ended.
    """
    if design.qpcr is None or not are_modelled(design):
        return pd.Series(dtype=float)
    rows = design.qpcr.rows
    cts = _sparse_cts(rows).groupby(rows.target_id)
    median, quartile, end = (cts.quantile(share) for share in (0.5, 0.75, 0.98))
    crowded = end - quartile < ((quartile - median) / 2).clip(upper=_PILE)
    return end[crowded & (cts.count() >= _PILE_CTS)]


def ceiling_warnings(design: "Design") -> list[str]:
    held = "dispersion" not in design.options.priors
    return [
        f"The late Cts of {design.targets.target[target]} pile up near {ct:.1f}, where those of "
        "single molecules would thin out. The software has probably given that Ct to every curve "
        "that had hardly risen when the run ended. "
        + "Such Cts cannot measure the dispersion, so it is held near its usual value. "
        * held
        + "Check those wells' curves, because the weakest results depend on whether they are "
        f"real. To count them as non-detects, give --max-ct {ct - _PILE:.1f}."
        for target, ct in design.ct_ceilings.items()
    ]


def _delayed_targets(rows: pd.DataFrame, sparse: pd.Series) -> pd.Index:
    """Compare the single molecules of samples and standards. Far later ones are artefacts."""
    standards, samples = (
        sparse.where(rows.role == role).groupby(rows.target_id) for role in ("standard", "unknown")
    )
    gap = samples.quantile(0.25) - standards.median()
    enough = (standards.count() >= _STANDARD_CTS) & (samples.count() >= _SAMPLE_CTS)
    return gap.index[enough & gap.between(_DELAYED, _LATE)]


def _single_copy_cts(rows: pd.DataFrame, sparse: pd.Series, targets: pd.DataFrame) -> pd.Series:
    """Estimate each target's single-copy Ct in a way that late Cts cannot move.

    Where a standard has empty wells, its others hold about one molecule. Failing that, the Ct of
    one nominal copy serves, and failing that the earlier Cts of any tubes that have empty wells.
    """
    ct, standard = rows.ct.where(rows.status == "detected"), rows.role == "standard"
    of_standards = sparse.where(standard).groupby(rows.target_id)
    nominal = ct + np.log(rows.quantity / rows.dilution) / TYPICAL_RATE
    in_copies = standard & (rows.target_id.map(targets.unit) == "copies")
    rough = nominal.where(in_copies).groupby(rows.target_id).median()
    rough = rough.fillna(sparse.groupby(rows.target_id).quantile(0.25))
    rough = rough.fillna(TYPICAL_SINGLE_COPY_CT).clip(*_SINGLE_COPY_RANGE)
    return of_standards.median().where(of_standards.count() > 1, rough)
