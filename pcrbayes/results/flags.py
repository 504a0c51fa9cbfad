"""The warnings that a table's `flags` column can hold, and what to do about each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

MEANINGS = {
    "not converged": "The sampler failed its checks. Do not use the numbers; see the diagnostics.",
    "excluded": "Every well was excluded, so there is no estimate.",
    "not detected": "No well amplified. The interval's upper end is the answer.",
    "saturated": "Every partition is positive. The interval's lower end is the answer; dilute.",
    "partner not detected": "The other target has no positive, so only a lower end is measured.",
    "partner saturated": "The other target is saturated, so only an upper end is measured.",
    "heavy rain": "Many partitions of a well lie between negative and positive. The interval "
    "allows for their being either.",
    "doubtful calls": "A well's clouds were told apart on slight evidence, which the interval does "
    "not allow for. Check its amplitudes, or give a threshold.",
    "ratios disagree": "The replicate wells' ratios differ by more than counting explains, so the "
    "interval includes the scatter of wells.",
    "lower bound": "Inhibition hid part of it, so only the interval's lower end is measured.",
    "invalid": "The internal control failed in some wells, or all. Those are not counted as "
    "negative.",
    "control": "This is the internal control, which is not fitted.",
    "censored": "The instrument gave only a limit for every Ct, so only one end is measured.",
    "outside the standards' range": "The curve is extended beyond its standards to reach this.",
    "no standards": "The scale rests on the prior for the single-copy Ct. Ratios between samples "
    "hold, but absolute numbers may be several-fold off, even small ones.",
    "curve given": "The standard curve was given as a slope and an intercept. The interval allows "
    "for differences between plates, but for the curve's own error only if they were given as "
    "distributions. Nothing shows whether the sample is within the curve's range.",
    "one standard level": "The efficiency rests on its prior.",
    "no standards on its plate": "The plate borrows its curve from the others, so it is less sure.",
    "indistinguishable from blank": "A blank on its plate amplified, and this sample is not "
    "clearly above it. It may be contamination.",
    "blank amplified": "This blank is not clean.",
    "stray well": "A well disagrees with its replicates, and was given little weight. If no "
    "majority says which, the interval covers each possibility.",
    "not replicates": "Its wells differ by too much to be of one sample, so the interval only "
    "spans them. If they are dilutions or different samples, say so in a layout.",
    "other product": "A well melts apart from the target's product, so its Ct is only a bound. If "
    "all of a sample's wells do, only the upper end of its interval is measured.",
    "genomic DNA": "Its no-RT control comes within five cycles, so over 3% of it is not RNA.",
    "inhibited": "Its internal control was late, and the tube is left out or gives a lower bound. "
    "Or its curves were slow, and the interval allows for that. A dilution measures it better.",
    "wells left out": "Some wells were inhibited or failed, as a control or the sample's other "
    "wells show. The estimate comes from the rest.",
    "off the curve": "This standard or dilution is far from what its label and the others imply.",
    "implausible efficiency": "The efficiency is outside 80% to 120%. Check the dilution series, "
    "and look for inhibition or primer dimers.",
    "implausible LoD": "The limit of detection is under three copies a reaction, which Poisson "
    "sampling rules out. The standards may be labelled per µL and not per reaction, or hold more "
    "than their labels say; or late artefacts may have been taken for target.",
    "implausible scale": "The standards hold over three times, or under a third of, the copies on "
    "their labels. Results follow the labels, so they may be off by that factor. Check the stock "
    "and its unit.",
    "implausible dispersion": "Weak wells scatter more than the copying of single molecules can "
    "explain, so results near the limit of detection are unsure. Look for inhibition, damaged "
    "template, mismatched primers or non-specific product.",
    "methods disagree": "qPCR sees far more or less than digital PCR counts in the same extracts. "
    "Results follow the digital count. Check template_volume and the dilutions, and look for "
    "inhibition.",
    "poor fit": "The model does not reproduce these wells' scatter or their rate of detection, so "
    "the interval may be too narrow. See the table of checks, and look for pipetting errors, "
    "inhibition or a wrong label.",
    "non-specific product": "Blanks amplified, as primer dimers or contamination would make them. "
    "The results allow for the same product in every well, which raises the limit of detection.",
    "late artefact": "A well crossed the threshold too late for even one molecule, and is not "
    "counted as a detection of the target.",
    "samples are delayed": "Single molecules cross the threshold later in the samples than in the "
    "standards, as inhibitors or damaged template would make them. All of the samples' quantities "
    "are corrected for that delay, and so are higher than the standard curve alone would give.",
    "plate stands apart": "Its plate's standards differ from the other plates' by over a cycle. If "
    "they have degraded, this reads too high. A sample on several plates would show that.",
    "standards overruled": "Its plate's standards disagree with samples that other plates share, "
    "so they may have degraded. The shared samples set that plate's curve instead.",
    "below LoD": "One well would miss this quantity more than 5% of the time.",
    "below LoQ": "Single wells scatter by a CV of over 35% here. The interval allows for that.",
    "correction rests on the prior": "Counts cannot show how many occupied partitions were missed. "
    "The correction comes from the rate and threshold that were assumed.",
    "rests on the prior": "The data say little of this, so the value is mostly the prior's.",
    "fixed": "This value was given, not estimated.",
    "unreachable": "Noise that does not fall with quantity is too high for this goal.",
    "may be unreachable": "Noise that does not fall with quantity may be too high for this goal.",
    "standards disagree": "A standard is off the curve. The limit follows the curve, so one read "
    "from that standard's label would differ.",
    "technical only": "With one sample a group, the interval has no biological variation in it. "
    "It compares these samples, not the conditions.",
    "group not detected": "A whole group is negative, so only one end of the interval is measured.",
    "samples are grouped": "Samples that share a value of some column, such as a site, are alike, "
    "but the formula takes them as independent. The interval may be far too narrow. The warning "
    "names the term to add.",
    "confounded with plate": "The groups were on different plates, with nothing to tie those "
    "together, so this may be a difference between plates.",
    "identifier as slope": "The covariate looks like a numbering, through which the formula fits a "
    "straight line.",
    "extrapolated": "This lies beyond the values that were sampled, so it rests on the formula's "
    "shape alone.",
    "baseline not measured": "A sample of the baseline has only a bound, so the ratio is unsure.",
    "reference moves": "One reference changes with the formula's terms, beside the others, which "
    "biases every fold change. Of two, either may be the one. Fit again without it.",
    "no reference": "Nothing corrects for differences in loading between samples.",
}


def join(raised: Mapping[str, Any], rows: int) -> pd.Series:
    """Return, for each row, the flags whose condition holds, joined by semicolons."""
    names = np.array(sorted(raised, key=list(MEANINGS).index), dtype=object)
    table = np.array([np.broadcast_to(raised[name], rows) for name in names], dtype=bool)
    return pd.Series(
        ["; ".join(names[row]) for row in table.reshape(len(names), rows).T], dtype=str
    )


def has_flag(table: pd.DataFrame, flag: str) -> pd.Series:
    return ("; " + table["flags"] + "; ").str.contains(f"; {flag}; ", regex=False)


def explain(flags: pd.Series) -> dict[str, str]:
    """Return the meaning of each flag that occurs in a column of them."""
    raised = {flag for cell in flags.unique() for flag in cell.split("; ")}
    return {flag: meaning for flag, meaning in MEANINGS.items() if flag in raised}
