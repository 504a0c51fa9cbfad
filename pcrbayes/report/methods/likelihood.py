"""The sentences of the Methods that state how Ct values and partitions were modelled."""

from collections.abc import Iterator

from pcrbayes.design.indexing import has_delays
from pcrbayes.io.notes import count, listing
from pcrbayes.report import facts
from pcrbayes.report.text import joined, value_range
from pcrbayes.results.analysis import Analysis

_PAPER = "Degoot and Ndifon (Stochastics of DNA Quantification)"
_LIKELIHOODS = {
    "noisy": f"the branching process of {_PAPER}, extended with a free variance of each molecule's "
    "yield and with well-to-well noise in the threshold",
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
    origin = "as the input gave them"
    if curved := has_delays(fit.design.wells):
        origin = "taken where each curve's steepest tangent left its background"
    yield f"Ct values, {origin}, were modelled by {distribution}{counted}."
    if curved:
        yield (
            "Where a sample's curves were slower than the plate's best, its Ct was corrected and "
            f"its error enlarged ({int(part.tubes.slow.sum()):,} flagged as inhibited)."
        )
    if options.phases > 1:
        lengths = "" if "phase_lengths" in options.priors else ", and their lengths were estimated"
        yield f"The reaction had {options.phases} phases, each with its own efficiency{lengths}."
    effects = {
        "preparation": "a heavy-tailed error of preparation shared by replicate wells",
        "plate_ct_shift": "heavy-tailed " * ("plate_ct_shift_weight" in posterior)
        + "shifts of Ct between plates",
        "standards_error": "an error in all of a plate's standards, where samples that the plates "
        "shared contradicted them",
        "plate_log_rate": "differences in efficiency between plates",
        "sample_log_rate": "an efficiency of its own for each unknown sample (inhibition)",
    }
    present = [text for name, text in effects.items() if name in posterior]
    if present := present + ["further effects of single wells"] * posterior.has_well_effects:
        yield f"The model allowed for {joined(present)}."
    yield from _other_products(fit)
    missed = int((part.rows.status == "undetected").sum())
    yield (
        f"Non-detects ({missed:,}) were neither dropped nor imputed, but treated as censored at "
        f"{value_range(part.rows.cycles)} cycles."
    )
    if other := int(part.rows.other_product.sum()):
        yield (
            f"In wells whose melt curve showed another product ({other:,}), the Ct was taken only "
            "as a lower limit on the target's, and in a blank as no detection."
        )
    if limited := int((part.rows.status.isin(["late", "early"]) & ~part.rows.other_product).sum()):
        yield f"Ct values reported only as a limit ({limited:,}) were censored at that limit."
    if posterior["stray_share"].any() or posterior["failure_share"].any():
        strays = int(facts.wells(fit).query("~digital").stray.sum())
        yield (
            "The analysis removed no outliers: a mixture component for failed and outlying "
            "reactions gave less weight to wells that disagreed with their replicates "
            f"({strays:,} flagged)."
        )
    else:
        yield "The analysis neither removed nor down-weighted outliers."


def _other_products(fit: Analysis) -> Iterator[str]:
    sentences = {
        "nonspecific_share": "Blanks of {} amplified, so any well could make a log-normal amount "
        "of non-specific product, which added to the target's.",
        "artefact_share": "Wells of {} with no molecule of the target could give an artefact, "
        "later than a single molecule's Ct.",
        "sample_delay": "Single molecules of {} crossed the threshold later in the samples than in "
        "the standards, and the quantities were corrected for that delay.",
    }
    for name, sentence in sentences.items():
        if (has := fit.posterior.by_target(name, 0.0).any(axis=1)).any():
            yield sentence.format(listing(fit.design.targets.target[has]))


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
        f"Digital wells had {' to '.join(ends)} partitions of {value_range(wells.partition_volume)} nL, "
        f"a volume taken to have {volume}."
    )
    if design.kind == "partitions":
        yield (
            f"Each partition's Ct was modelled by {_LIKELIHOODS[str(options.likelihood)]}, with "
            "Poisson occupancy, and negative partitions were censored at "
            f"{value_range(wells.cycles)} cycles."
        )
        if "crowding" in posterior:
            yield "The number of molecules in an occupied partition could depart from Poisson's."
    elif design.kind == "counts" and options.likelihood is not None:
        yield (
            "Positive partitions were binomial with Poisson occupancy, corrected by "
            f"{_LIKELIHOODS['paper']} for occupied partitions that had not crossed the threshold "
            f"in {value_range(wells.cycles)} cycles. Counts do not inform this correction, which rests "
            "on the priors for the efficiency and the threshold."
        )
    else:
        yield (
            "Positive partitions were binomial with Poisson occupancy, and every occupied "
            "partition was taken to be detected."
        )
    if "well_effect" in posterior:
        strays = int(facts.wells(fit).query("digital").stray.sum())
        yield (
            "Wells varied about their sample with heavy tails, so that outlying ones "
            f"({strays:,} flagged) had less weight without being removed."
        )
    if "rain" in posterior:
        yield (
            "Partitions that could be positive or negative entered the likelihood as an unknown "
            f"share, common to a sample's wells ({count(len(posterior['rain']), 'sample')})."
        )
    if "plate_effect" in posterior:
        yield "Digital plates had effects of their own."
    if "false_positive_rate" in options.priors:
        yield "False positives were allowed for."
    elif (wells.role == "blank").any():
        yield "False positives were estimated from a target's controls, where it had any."
    else:
        yield "False positives were taken to be absent."
    if design.kind == "joint":
        yield (
            "A sample had one concentration for both methods, so that digital wells calibrated the "
            f"qPCR assay; each qPCR well held {options.template_volume:g} µL of sample."
        )
        if "qpcr_share" in posterior:
            yield "The share of the digital count that qPCR saw was a parameter of each target."
