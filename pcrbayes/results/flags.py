"""The warnings that a table's `flags` column can hold, and what to do about each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

MEANINGS = {
    "not converged": "The sampler failed its convergence checks. Do not use the numbers. The "
    "diagnostics say which check failed and what to do.",
    "excluded": "Every well of this sample was excluded, so there is no estimate.",
    "not detected": "No well amplified the target. Report the upper end of the interval as an "
    "upper bound.",
    "saturated": "Every partition is positive. Report the lower end of the interval as a lower "
    "bound, or dilute the sample and run it again.",
    "partner not detected": "The other target of the pair has no positive partition, so the "
    "result is only a lower bound.",
    "partner saturated": "Every partition is positive for the other target of the pair, so the "
    "result is only an upper bound.",
    "heavy rain": "Many partitions of a well have an amplitude between the negative and the "
    "positive cluster. The interval allows for each of them being either negative or positive.",
    "doubtful calls": "The negative and positive clusters of a well are hard to tell apart, and "
    "the interval does not include that uncertainty. Check the plot of its amplitudes, or set a "
    "threshold yourself.",
    "ratios disagree": "The ratio differs between replicate wells by more than counting error "
    "explains, so the interval also includes the variation between wells.",
    "lower bound": "The sample was detected only in inhibited reactions, which underestimate it. "
    "Report the lower end of the interval as a lower bound, or dilute the sample and run it again.",
    "invalid": "The internal control failed in some or all of the wells. Those wells were "
    "excluded, and do not count as negative. Run them again.",
    "control": "This target is the internal control. It is used to detect inhibition, and its "
    "quantity is not estimated.",
    "censored": "The instrument reported every Ct only as a limit, such as >40, so the data "
    "determine only one end of the interval.",
    "outside the standards' range": "The estimate is above the highest or below the lowest "
    "standard that amplified, so the standard curve was extrapolated.",
    "no standards": "This target has no standards, so its absolute quantities depend on the prior "
    "for the Ct of a single molecule. They may be wrong by several-fold, even at low copy "
    "numbers. Ratios between samples are not affected by this.",
    "curve given": "The standard curve was given as a slope and an intercept. The interval allows "
    "for differences between plates. It includes the uncertainty of the curve itself only if the "
    "slope and intercept were given as distributions. Check that the sample is within the range "
    "of that curve's standards.",
    "one standard level": "The standards all have the same quantity, so they cannot measure the "
    "efficiency. It comes mostly from its prior.",
    "no standards on its plate": "This sample's plate has no standards. Its standard curve is "
    "estimated from the other plates, which makes the interval wider.",
    "indistinguishable from blank": "A blank (no-template control) amplified, and this sample's "
    "signal is not clearly above the blank's. It may be contamination.",
    "blank amplified": "This blank (no-template control) gave a signal. Check the reagents for "
    "contamination or primer dimers.",
    "stray well": "One well is a probable outlier: it disagrees with its replicates, and was "
    "given little weight. If it is unclear which well is the outlier, the interval covers each "
    "possibility.",
    "not replicates": "The wells with this sample name differ too much to be replicates, so the "
    "interval only shows their range. If they are dilutions or different samples, say so in a "
    "layout.",
    "other product": "The melt curve of a well shows a product other than the target, so the "
    "target's Ct can only be later than the one measured. If this is so in all of a sample's "
    "wells, its result is only an upper bound.",
    "genomic DNA": "The sample's no-RT control amplified within about five cycles of it, so more "
    "than 3% of its signal comes from DNA and not from RNA. Nothing was subtracted. Treat the RNA "
    "with DNase.",
    "inhibited": "The sample shows signs of PCR inhibition. If its internal control was late, "
    "those wells were excluded or give only a lower bound. If its amplification curves rose "
    "slowly, the interval allows for that. Dilute the sample and run it again for a better "
    "estimate.",
    "wells left out": "Some wells were excluded as inhibited or failed, judging by the internal "
    "control or by the sample's other wells. The estimate comes from the remaining wells.",
    "off the curve": "This standard or dilution is far from the quantity that its label and the "
    "other wells imply. Check how it was diluted and labelled.",
    "implausible efficiency": "The efficiency is outside 80% to 120%. Check the dilution series, "
    "and look for inhibition or primer dimers.",
    "implausible LoD": "The limit of detection is under three copies per reaction, which Poisson "
    "sampling makes impossible. The standards may be labelled per µL and not per reaction, or "
    "hold more than their labels say. Late non-specific signals may also have been counted as the "
    "target.",
    "implausible scale": "The standards appear to hold more than three times, or less than a "
    "third of, the copies on their labels. The results assume that the labels are right, so they "
    "may be wrong by that factor. Check the stock's concentration and its unit.",
    "implausible dispersion": "Ct values at low copy numbers vary more than random amplification "
    "can explain, so results near the limit of detection are unreliable. Look for inhibition, "
    "damaged template, mismatched primers or non-specific product.",
    "methods disagree": "qPCR measures far more or far less than digital PCR does in the same "
    "extracts. The results follow the digital PCR counts. Check template_volume and the "
    "dilutions, and look for inhibition.",
    "poor fit": "The model does not reproduce the variation between these wells or the fraction "
    "of them that amplified, so the interval may be too narrow. Look for pipetting errors, "
    "inhibition or a wrong label. In Python, Fit.checks() shows which check failed.",
    "non-specific product": "Blanks amplified, which suggests primer dimers or contamination. The "
    "model allows for the same product in every well, and this raises the limit of detection.",
    "late artefact": "A well crossed the threshold later than even a single molecule of the "
    "target would, so it is not counted as a detection.",
    "samples are delayed": "Single molecules cross the threshold later in the samples than in the "
    "standards, which suggests inhibitors or damaged template. All of the samples' quantities are "
    "corrected for that delay, and so are higher than the standard curve alone would give.",
    "plate stands apart": "The standards on this sample's plate differ from those on the other "
    "plates by more than a cycle. If they have degraded, this estimate is too high. To check, run "
    "one sample on this plate and on another.",
    "standards overruled": "The standards on this sample's plate disagree with samples that were "
    "also run on other plates, so they may have degraded. Those shared samples were used to "
    "calibrate the plate instead.",
    "below LoD": "The estimate is below the limit of detection: a single well would miss this "
    "quantity more than 5% of the time.",
    "below LoQ": "The estimate is below the limit of quantification: single wells have a CV of "
    "more than 35% at this quantity. The interval allows for that.",
    "correction rests on the prior": "The result is corrected for partitions that held the target "
    "but had not crossed the threshold by the last cycle. Counts cannot show how many there were, "
    "so the correction depends on the amplification rate and threshold that were assumed.",
    "rests on the prior": "The data carry little information about this value, so it comes mostly "
    "from the prior, which is what was assumed before the data were seen. Do not report it as "
    "measured.",
    "fixed": "This value was fixed in advance, and was not estimated from the data.",
    "unreachable": "The results vary too much, even at high quantities, to reach the precision "
    "that this limit or plan requires. Accept less precision or, for a limit, use more replicates.",
    "may be unreachable": "The results may vary too much, even at high quantities, to reach the "
    "precision that this limit or plan requires. The interval therefore has no upper end.",
    "standards disagree": "A standard lies off the standard curve. The limit was computed from "
    "the curve, so it may differ from one read from that standard's label. Check the dilution "
    "series.",
    "technical only": "Each group has only one sample, so the interval includes technical but no "
    "biological variation. It compares these particular samples, and not the conditions.",
    "group not detected": "The target, or a reference, was not detected in any sample of one "
    "group, so the fold change is only an upper or a lower bound. If it was detected in neither "
    "group, the fold change cannot be estimated.",
    "samples are grouped": "Samples that share a value in some column, such as a site, resemble "
    "each other, but the formula treats them as independent. The interval may be far too narrow. "
    "The warning names the term to add to the formula.",
    "confounded with plate": "The groups were run on different plates, with no standards or "
    "samples in common, so this difference may be a difference between plates.",
    "identifier as slope": "This covariate looks like a set of labels, such as subject numbers, "
    "but the formula treats it as continuous and fits a slope. The warning says how to change the "
    "formula.",
    "extrapolated": "This prediction is outside the range of the covariates that were sampled, so "
    "it depends entirely on the form of the regression.",
    "baseline not measured": "A baseline sample was not detected or was saturated, so ratios to "
    "the baseline are unreliable, or are only bounds. Choose another baseline if you can.",
    "reference moves": "One reference target changes between the conditions, relative to the "
    "other references, which biases every fold change. Fit again without it. With only two "
    "references, the data cannot show which of them changes.",
    "no reference": "No reference target was given, so the result is not corrected for "
    "differences in the amount of material between samples.",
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
