"""Give the rows that have melts their `tm`, and flag those whose product is not the target's."""

import numpy as np
import pandas as pd

from pcrbayes.io.carried import FLAGS, HELD, JUDGED, MELT
from pcrbayes.io.draft import marked
from pcrbayes.io.notes import Notes, count, listing
from pcrbayes.signals.melts import OTHER_PRODUCT, Melt, call_products
from pcrbayes.signals.melts.products import ARTEFACT_CT, VARIANT_SHIFT
from pcrbayes.signals.traces import SEPARATOR

TM = HELD["tm"]


def has_other_product(wells: pd.DataFrame) -> pd.Series:
    """Mark the detections whose melt shows another product.

    Such a Ct is only a bound: the target alone would have crossed no earlier, or never.

    Parameters
    ----------
    wells : DataFrame
        As `read` returns it.

    Examples
    --------
    >>> flags = ["late; other product", ""]
    >>> has_other_product(pd.DataFrame({"status": "detected", "signal_flags": flags})).tolist()
    [True, False]
    """
    if "signal_flags" not in wells:
        return pd.Series(False, wells.index)
    flagged = wells["signal_flags"].astype("str").str.contains(OTHER_PRODUCT, regex=False)
    return flagged & wells["status"].isin(["detected", "late", "early"])


def judge_products(wells: pd.DataFrame, notes: Notes) -> None:
    """Compare each target's melts. The verdicts of an earlier reading, edited or not, stand."""
    if MELT not in wells and TM not in wells:
        return
    pending = ~marked(wells, JUDGED)
    melts = wells.get(MELT, pd.Series(None, wells.index, object)).astype(object)
    if TM in wells:
        # A wells table that was saved as text has lost all of each melt but its Tm.
        bare = wells[TM][pending & melts.isna()].dropna()
        melts = melts.fillna(bare.map(lambda tm: Melt.from_peaks([tm])).astype(object))
    rows = wells[melts.notna() & pending]
    if not len(rows):
        return
    verdicts = pd.concat(_judge(one, melts) for _, one in rows.groupby("target", sort=False))
    verdicts = verdicts.loc[rows.index]
    if verdicts["tm"].isna().all() and TM not in wells:
        notes.add(f"No peak was found in the melts of {count(len(rows), 'row')}.")
        return
    wells.loc[rows.index, TM] = verdicts["tm"]
    earlier = rows[FLAGS].fillna("") if FLAGS in rows else pd.Series("", rows.index)
    flags = [
        [flag for flag in text.split(SEPARATOR) if flag and flag != OTHER_PRODUCT]
        + [OTHER_PRODUCT] * other
        for text, other in zip(earlier, verdicts["other"].tolist(), strict=True)
    ]
    fresh = pd.Series([SEPARATOR.join(names) for names in flags], rows.index, object)
    wells[FLAGS] = fresh.combine_first(wells[FLAGS]) if FLAGS in wells else fresh
    melted = wells["target"].isin(rows["target"]) & (wells["status"] == "detected")
    if (unchecked := melted & pending & wells[TM].isna()).any():
        notes.add(
            f"The product of {count(unchecked.sum(), 'detection')} could not be checked, since "
            f"there is no melt or no peak ({listing(wells['well'][unchecked])}). Their Cts are "
            "used as they are."
        )
    _report(rows, verdicts, wells["plate"].nunique() > 1, notes)


def _judge(rows: pd.DataFrame, melts: pd.Series) -> pd.DataFrame:
    products = call_products(
        melts[rows.index].tolist(),
        rows["ct"].where(~rows["status"].isin(["undetected", "excluded"])).to_numpy(float),
        standard=(rows["role"] == "standard").to_numpy(),
        control=rows["role"].isin(["blank", "no_rt"]).to_numpy(),
        plates=pd.factorize(rows["plate"])[0],
    )
    return pd.DataFrame(vars(products), rows.index)


def _report(rows: pd.DataFrame, verdicts: pd.DataFrame, several: bool, notes: Notes) -> None:
    expected = verdicts["expected"].groupby(rows["target"], sort=False)
    if usual := [f"{name} at {tm:.1f} °C" for name, tm in expected.median().dropna().items()]:
        notes.add(
            "The melting temperatures of the targets, taken from the standards or else from the "
            f"strong wells, are: {listing(usual)}."
        )
    unjudged = verdicts["expected"].isna() & verdicts["tm"].notna() & rows["ct"].notna()
    if unjudged.any():
        notes.add(
            f"The products of {listing(rows['target'][unjudged])} were not compared, since no "
            "standard or sample has an amplicon's sharp peak."
        )
    if (mixed := verdicts["mixture"]).any():
        notes.add(
            f"The strong samples of {listing(rows['target'][mixed])} melt at many temperatures, as "
            f"a community's amplicons do, so all within {VARIANT_SHIFT:g} °C count as the target."
        )
    if (unproven := verdicts["unproven"]).any():
        notes.warn(
            f"Even the strongest wells of {listing(rows['target'][unproven])} are late and melt "
            "with two peaks, so their Cts may be those of a primer dimer. A standard or a strong "
            "sample would show which peak is the target's."
        )
    spread = expected.max() - expected.min()
    if len(apart := spread[spread > VARIANT_SHIFT]):
        notes.warn(
            f"The product of {listing(apart.index)} melts up to {apart.max():.1f} °C apart on "
            "different plates. If they are different assays, name them with --layout."
        )
    if not len(other := rows[verdicts["other"]]):
        return
    names = other["plate"] + " " + other["well"] if several else other["well"]
    sentence = (
        f'Flagged {count(len(other), "row")} of {listing(other["target"])} as "{OTHER_PRODUCT}" '
        f"({listing(names)}): much of their product melts at a different temperature from the "
        "target. Their Cts are used only as bounds: the target alone would have crossed no earlier."
    )
    if early := np.count_nonzero(other["ct"] < ARTEFACT_CT):
        sentence += (
            f" In {early:,} of them it came too early for a primer dimer. If those are another "
            "assay, name it with --layout. If they are a variant of the target, empty their "
            "signal_flags in the wells table, and give that."
        )
    # A dimer in a negative control is usual, and changes no sample's Ct.
    (notes.add if other["role"].isin(["blank", "no_rt"]).all() else notes.warn)(sentence)
