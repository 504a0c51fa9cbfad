"""The sentences of the Methods that state how Ct values and partitions were modelled."""

from collections.abc import Iterator

from pcrbayes.design.indexing import has_delays
from pcrbayes.io.notes import count, listing
from pcrbayes.report import facts
from pcrbayes.report.text import joined, value_range
from pcrbayes.results.analysis import Analysis

_PAPER = "Degoot and Ndifon (Stochastics of DNA Quantification)"
_LIKELIHOODS = {
    "noisy": f"the branching process of {_PAPER}, extended with a parameter for the variance of "
    "each starting molecule's yield and with well-to-well noise in the threshold",
    "paper": f"the exact distribution under the branching process of {_PAPER}",
    "normal": "a classical standard curve, with normal errors of constant SD and a logistic "
    "probability of detection",
}


def qpcr(fit: Analysis) -> Iterator[str]:
    part, options, posterior = fit.design.qpcr, fit.options, fit.posterior
    if part is None:
        return
    start = (
        "was Poisson distributed" if options.start == "poisson" else "was the same in replicates"
    )
    counted = (
        "" if options.likelihood == "normal" else f"; the starting number of molecules {start}"
    )
    distribution = _LIKELIHOODS[str(options.likelihood)]
    origin = "as given in the input files"
    if curved := has_delays(fit.design.wells):
        origin = (
            "defined as the cycle at which the steepest tangent of each amplification curve "
            "crossed its baseline"
        )
    yield f"Ct values, {origin}, were modelled by {distribution}{counted}."
    if curved:
        yield (
            "Where a sample's amplification curves rose more slowly than the best on its plate, "
            f"its Ct was corrected and its uncertainty increased ({int(part.tubes.slow.sum()):,} "
            "flagged as inhibited)."
        )
    if options.phases > 1:
        lengths = "" if "phase_lengths" in options.priors else ", and their lengths were estimated"
        yield f"The reaction had {options.phases} phases, each with its own efficiency{lengths}."
    effects = {
        "preparation": "a heavy-tailed preparation error shared by replicate wells",
        "plate_ct_shift": "heavy-tailed " * ("plate_ct_shift_weight" in posterior)
        + "shifts of Ct between plates",
        "standards_error": "an error common to all of a plate's standards, where samples run on "
        "several plates contradicted them",
        "plate_log_rate": "differences in efficiency between plates",
        "sample_log_rate": "a separate efficiency for each unknown sample (inhibition)",
    }
    present = [text for name, text in effects.items() if name in posterior]
    if present := present + ["additional well-level effects"] * posterior.has_well_effects:
        yield f"The model allowed for {joined(present)}."
    yield from _other_products(fit)
    if missed := int((part.rows.status == "undetected").sum()):
        yield (
            f"Non-detects ({missed:,}) were neither dropped nor imputed, but treated as "
            f"right-censored at {value_range(part.rows.cycles)} cycles."
        )
    if other := int(part.rows.other_product.sum()):
        yield (
            f"In wells whose melt curve showed another product ({other:,}), the target's Ct was "
            "treated as right-censored at the measured Ct. A blank with such a product was "
            "treated as a non-detect."
        )
    if limited := int((part.rows.status.isin(["late", "early"]) & ~part.rows.other_product).sum()):
        yield f"Ct values reported only as a limit ({limited:,}) were censored at that limit."
    wells = facts.wells(fit).query("~digital")
    outliers = "other outliers" if facts.has_flag(wells, "excluded").any() else "outliers"
    if posterior["stray_share"].any() or posterior["failure_share"].any():
        yield (
            f"The analysis removed no {outliers}: a mixture component for failed and outlying "
            "reactions gave less weight to wells that disagreed with their replicates "
            f"({int(wells.stray.sum()):,} flagged)."
        )
    else:
        yield f"The analysis neither removed nor down-weighted any {outliers}."


def _other_products(fit: Analysis) -> Iterator[str]:
    sentences = {
        "nonspecific_share": "Blanks of {} amplified, so the model allowed any well to make a "
        "log-normally distributed amount of non-specific product in addition to the target.",
        "artefact_share": "The model allowed wells of {} that held no target to give a "
        "non-specific signal later than the Ct of a single molecule.",
        "sample_delay": "Single molecules of {} crossed the threshold later in the samples than in "
        "the standards, and the quantities were corrected for that delay.",
    }
    for name, sentence in sentences.items():
        if (has := fit.posterior.by_target(name, 0.0).any(axis=1)).any():
            yield sentence.format(listing(fit.design.targets.target[has]))
    piled = fit.design.targets.target[fit.design.ct_ceilings.index]
    if len(piled) and "dispersion" not in fit.options.priors:
        yield (
            f"The late Cts of {listing(piled)} piled up at one value, so the variance of a single "
            "molecule's yield was held near its usual value, and was not estimated."
        )


def digital(fit: Analysis) -> Iterator[str]:
    design, options, posterior = fit.design, fit.options, fit.posterior
    if design.digital is None:
        return
    wells = design.digital.tubes
    volume = (
        f"a relative SD of {100 * options.volume_sd:g}%" if options.volume_sd else "no uncertainty"
    )
    ends = dict.fromkeys(f"{end:,.0f}" for end in wells.partitions.agg(["min", "max"]))
    yield (
        f"Digital wells had {' to '.join(ends)} partitions of "
        f"{value_range(wells.partition_volume)} nL, and this volume was assumed to have {volume}."
    )
    if design.kind == "partitions":
        yield (
            f"Each partition's Ct was modelled by {_LIKELIHOODS[str(options.likelihood)]}, with "
            "Poisson occupancy, and negative partitions were censored at "
            f"{value_range(wells.cycles)} cycles."
        )
        if "crowding" in posterior:
            yield (
                "The number of molecules in an occupied partition was allowed to differ from that "
                "expected under the Poisson distribution."
            )
    elif design.kind == "counts" and options.likelihood is not None:
        yield (
            "The number of positive partitions was modelled as binomial, with a Poisson number of "
            f"molecules in each partition. It was corrected by {_LIKELIHOODS['paper']} for "
            "occupied partitions that had not crossed the threshold in "
            f"{value_range(wells.cycles)} cycles. Counts carry no information about this "
            "correction, which rests on the priors for the efficiency and the threshold."
        )
    else:
        yield (
            "The number of positive partitions was modelled as binomial, with a Poisson number of "
            "molecules in each partition, and every occupied partition was assumed to be detected."
        )
    if "well_effect" in posterior:
        strays = int(facts.wells(fit).query("digital").stray.sum())
        yield (
            "Variation between replicate wells had a heavy-tailed distribution, so that outlying "
            f"wells ({strays:,} flagged) had less weight without being removed."
        )
    if "rain" in posterior:
        yield (
            "Of the partitions with an intermediate amplitude (rain), an unknown fraction was "
            "modelled as positive, with the same fraction in all of a sample's wells "
            f"({count(len(posterior['rain']), 'sample')})."
        )
    if "plate_effect" in posterior:
        yield ("The model included a random effect for each digital PCR plate.")
    if "false_positive_rate" in options.priors:
        yield ("The model included a rate of false-positive partitions.")
    elif (wells.role == "blank").any():
        yield (
            "False positives were estimated from the no-template controls, for each target that "
            "had any."
        )
    else:
        yield ("False positives were assumed to be absent.")
    if design.kind == "joint":
        yield (
            "A sample had one concentration for both methods, so that digital wells calibrated the "
            f"qPCR assay; each qPCR well held {options.template_volume:g} µL of sample."
        )
        if "qpcr_share" in posterior:
            yield (
                "The fraction of the digital PCR count that qPCR detected was a parameter of each "
                "target."
            )
