"""A methods paragraph for a paper, with what the MIQE guidelines ask of the analysis."""

from collections.abc import Iterator

import pandas as pd

from pcrbayes.design import control
from pcrbayes.design.external_curves import calibrated_assays
from pcrbayes.design.indexing import REASON, has_delays
from pcrbayes.design.screening import left_out
from pcrbayes.design.source import source_table
from pcrbayes.io.notes import count, listing
from pcrbayes.report import facts
from pcrbayes.report.study_methods import study
from pcrbayes.report.text import interval, interval_parts, joined, span
from pcrbayes.results.analysis import Analysis

# With more targets than this, their figures are left to the tables.
_MOST_TARGETS = 3
_PAPER = "Degoot and Ndifon (Stochastics of DNA Quantification)"
_LIKELIHOODS = {
    "noisy": f"the branching process of {_PAPER}, extended with a free variance of each molecule's "
    "yield and with well-to-well noise in the threshold",
    "paper": f"the exact distribution under the branching process of {_PAPER}",
    "normal": "a classical standard curve, with normal errors of constant SD and a logistic "
    "probability of detection",
}


def paragraph(fit: Analysis) -> str:
    """Describe the analysis, in sentences that hold for this fit."""
    topics = [_software, _wells, _control, _qpcr, _digital, _calibration, _limits]
    topics += [_calls, _source, study, _priors, _sampling]
    return " ".join(sentence for topic in topics for sentence in topic(fit))


def _range(values: pd.Series) -> str:
    return span(values.min(), values.max())


def _stated(estimate: float, lower: float, upper: float, unit: str = "") -> str:
    value, ends = interval_parts(estimate, lower, upper)
    return value if value == "unreachable" else value + unit + (f" ({ends})" if ends else "")


def _software(fit: Analysis) -> Iterator[str]:
    versions = fit.settings["versions"]
    yield (
        f"Data were analysed with a Bayesian hierarchical model in pcrbayes {versions['pcrbayes']} "
        f"(PyMC {versions['pymc']}, nutpie {versions['nutpie']}, ArviZ {versions['arviz']})."
    )
    if fit.settings["extended"]:
        yield "[The model was supplied by the analyst: describe here any change from what follows.]"
    yield "Estimates are posterior medians with equal-tailed 95% credible intervals."


def _wells(fit: Analysis) -> Iterator[str]:
    wells = facts.measured_wells(fit)
    for digital, rows in wells.groupby("digital"):
        samples = rows[rows.role.isin(["unknown", "positive"])]
        replicates = (rows if samples.empty else samples).groupby("sample_id").size()
        noun = "well" if replicates.max() == 1 else "wells"
        yield (
            f"The {'digital PCR' if digital else 'qPCR'} data were {count(len(rows), 'reaction')} "
            f"for {count(rows.target.nunique(), 'target')} on "
            f"{count(rows.plate.nunique(), 'plate')}, with {_range(replicates)} {noun} for each "
            "sample and target."
        )
    excluded = int(facts.has_flag(facts.wells(fit), "excluded").sum())
    if excluded:
        yield f"The analysis left out {count(excluded, 'further reaction')}, marked as excluded."
    if screened := len(left_out(fit.design.wells)):
        yield (
            f"Of these, the software marked {screened:,} as inhibited or failed, because other "
            "wells of the same sample implied far more DNA."
        )
    blanks = wells[wells.role == "blank"]
    if blanks.empty:
        yield "No wells were marked as no-template controls."
    for digital, rows in blanks.groupby("digital"):
        if digital:
            positives, total = rows.positives.sum(), rows.partitions.sum()
            result = f"{positives:,.0f} of {total:,.0f} partitions were positive"
            yield f"In {count(len(rows), 'digital no-template control')}, {result}."
        else:
            cts = rows.ct[rows.status == "detected"]
            lowest = "" if cts.empty else f" (lowest Ct {cts.min():.1f})"
            result = f"{rows.positive.sum() or 'none'} amplified{lowest}"
            yield f"Of {count(len(rows), 'no-template control reaction')}, {result}."


def _control(fit: Analysis) -> Iterator[str]:
    if (name := fit.options.control) is not None:
        wells = fit.design.wells
        marked = wells[wells[control.PROBABILITY] > 0.5].drop_duplicates(
            ["plate", "sample", "dilution"]
        )
        yield (
            f"A tube was taken as inhibited if its internal control, {name}, was probably over one "
            f"cycle later than in the plate's standards and blanks ({len(marked):,} marked); it "
            "was then left out, or gave a lower bound. Wells whose control failed were invalid "
            f"({(wells[REASON] == control.FAILED).sum():,})."
        )


def _calls(fit: Analysis) -> Iterator[str]:
    yield (
        "A sample was called detected if it held the target with probability 95% or more, given "
        "the blanks, and quantified if it was also at or above the LoQ."
    )


def _source(fit: Analysis) -> Iterator[str]:
    if fit.has("concentrations"):
        table = source_table(fit.design, fit.design.source_options)
        yield (
            "Concentrations in the source were found from the amount sampled "
            f"({_range(table.sample_amount)} {listing(table.sample_unit)}), the volume eluted "
            f"({_range(table.elution_volume)} µL), the volume of extract in a reaction and a "
            f"recovery of {_range(table.recovery)}, all taken as exact."
        )


def _qpcr(fit: Analysis) -> Iterator[str]:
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
        f"{_range(part.rows.cycles)} cycles."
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


def _digital(fit: Analysis) -> Iterator[str]:
    design, options, posterior = fit.design, fit.options, fit.posterior
    if design.digital is None:
        return
    wells = design.digital.tubes
    volume = (
        f"a relative SD of {100 * options.volume_sd:g}%" if options.volume_sd else "no uncertainty"
    )
    ends = dict.fromkeys(f"{end:,.0f}" for end in wells.partitions.agg(["min", "max"]))
    yield (
        f"Digital wells had {' to '.join(ends)} partitions of {_range(wells.partition_volume)} nL, "
        f"a volume taken to have {volume}."
    )
    if design.kind == "partitions":
        yield (
            f"Each partition's Ct was modelled by {_LIKELIHOODS[str(options.likelihood)]}, with "
            "Poisson occupancy, and negative partitions were censored at "
            f"{_range(wells.cycles)} cycles."
        )
        if "crowding" in posterior:
            yield "The number of molecules in an occupied partition could depart from Poisson's."
    elif design.kind == "counts" and options.likelihood is not None:
        yield (
            "Positive partitions were binomial with Poisson occupancy, corrected by "
            f"{_LIKELIHOODS['paper']} for occupied partitions that had not crossed the threshold "
            f"in {_range(wells.cycles)} cycles. Counts do not inform this correction, which rests "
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


def _calibration(fit: Analysis) -> Iterator[str]:
    if fit.design.qpcr is None:
        return
    curves, assay = facts.standard_curves(fit), fit.assay()
    yield from _external_curves(fit)
    efficiencies = assay[assay.parameter.str.startswith("efficiency")]
    if len(fit.design.targets) <= _MOST_TARGETS:
        for target, target_rows in efficiencies.groupby("target", sort=False):
            yield from _assay_of(
                fit, target, target_rows, curves[curves.target == target] if len(curves) else curves
            )
    else:
        low, high = efficiencies.estimate.min(), efficiencies.estimate.max()
        yield f"Efficiencies ranged from {low:.1%} to {high:.1%} (tabulated with their intervals)."
        if assumed := efficiencies.target[
            facts.has_flag(efficiencies, "rests on the prior")
        ].nunique():
            yield f"For {count(assumed, 'target')} the efficiency rested mostly on its prior."
        if not curves.empty:
            yield (
                f"Standard curves ({count(len(curves), 'target')}; {_range(curves.levels)} levels) "
                "were fitted together with the samples, and are tabulated."
            )
    samples = facts.samples(fit)
    if bare := list(samples.target[facts.has_flag(samples, "no standards")].unique()):
        which = "" if len(bare) == len(fit.design.targets) else f" for {listing(bare)}"
        yield (
            f"There were no standards{which}, so absolute quantities and limits rest largely on "
            "the prior for the Ct of a single molecule."
        )


def _external_curves(fit: Analysis) -> Iterator[str]:
    if "intercept" in fit.options.priors:
        yield (
            "The standard curve was given by its slope and intercept, about which each plate's "
            "curve could vary."
        )
    if assays := calibrated_assays(fit.options):
        which = "" if len(assays) == len(fit.design.targets) else f" of {listing(list(assays))}"
        yield (
            f"The prior of the assay's parameters{which}, the standard curve among them, was a "
            "multivariate normal approximation to their posterior in an earlier calibration."
        )
        if any(assay["one_plate"] for assay in assays.values()):
            yield (
                "That calibration was from one plate, so it did not measure how much plates differ."
            )


def _assay_of(
    fit: Analysis, target: str, efficiencies: pd.DataFrame, curve: pd.DataFrame
) -> Iterator[str]:
    stated = []
    for row in efficiencies.itertuples():
        phase = row.parameter.removeprefix("efficiency").replace("_", " in phase ")
        note = ", mostly from its prior" if "rests on the prior" in row.flags else ""
        note = ", as given" if "fixed" in row.flags else note
        stated.append(
            _stated(100 * row.estimate, 100 * row.lower, 100 * row.upper, "%") + phase + note
        )
    yield f"{_for(fit, target)} efficiency was {'; '.join(stated)}."
    for row in curve.itertuples():
        line = ""
        if fit.options.phases == 1:
            line = f", with slope {interval(*row.slope)} and intercept {interval(*row.intercept)}"
        fitness = "" if pd.isna(row.r_squared) else f"; least squares gave R² = {row.r_squared:.4f}"
        yield (
            f"The standard curve ({count(row.levels, 'level')}, {span(row.least, row.most)} "
            f"{row.unit} per reaction, {count(row.wells, 'well')}) was fitted together with any "
            f"samples{line}{fitness}."
        )


def _for(fit: Analysis, target: str) -> str:
    return "The" if len(fit.design.targets) == 1 else f"For {target}, the"


def _limits(fit: Analysis) -> Iterator[str]:
    yield (
        f"The limit of detection (LoD) was {lod_definition(fit)}, and the limit of quantification "
        "(LoQ) the least at which single wells have a CV of 35%; both were computed from the "
        "fitted model."
    )
    if len(fit.design.targets) <= _MOST_TARGETS:
        for target, target_limits in fit.limits().groupby("target", sort=False):
            lod, loq = (
                _stated(row.estimate, row.lower, row.upper, f" {row.unit}")
                for row in target_limits.set_index("limit").loc[["lod", "loq"]].itertuples()
            )
            yield f"{_for(fit, target)} LoD was {lod} and the LoQ {loq}."


def lod_definition(fit: Analysis) -> str:
    design = fit.design
    qpcr = "one qPCR well amplifies"
    digital = (
        "one digital well has more positive partitions than false positives explain (α = 0.05)"
    )
    if design.qpcr is None:
        event = digital
    elif design.qpcr.runs.target.nunique() < len(design.targets):
        event = f"{qpcr} or, for a target with none, {digital}"
    else:
        event = qpcr
    return f"the least quantity at which, 95% of the time, {event}"


def _priors(fit: Analysis) -> Iterator[str]:
    given = [
        f"{name} {'~' if '(' in prior else '='} {prior}"
        for name, prior in fit.options.priors.items()
    ]
    yield "Priors were the software's defaults" + (
        f", except: {'; '.join(given)}." if given else "."
    )


def _sampling(fit: Analysis) -> Iterator[str]:
    settings, checks = fit.settings, fit.diagnostics().set_index("check")
    value = checks.value
    method = "NUTS" if "bfmi" in value else "Markov chain Monte Carlo"
    yield (
        f"The posterior was sampled by {method} in {count(settings['chains'], 'chain')} of "
        f"{settings['draws']:,} draws after {settings['tune']:,} of tuning (target acceptance "
        f"{settings['target_accept']:g}; random seed {settings['random_seed']})."
    )
    if settings.get("short_paths"):
        yield "Its trajectories were at first limited to three leapfrog steps."
    if settings.get("longest", 0) > settings["draws"]:
        yield f"Chains were thinned to that number from up to {settings['longest']:,} draws."
    if settings.get("metropolis"):
        yield "Independence Metropolis steps then updated the parameters of some targets."
    if reason := settings.get("whole_model"):
        yield f"No variable was integrated out of the model, because {reason}."
    elif "observations" in settings:
        yield (
            "Samples' amounts and tubes' errors were integrated out numerically, and then drawn "
            "from their conditional posterior."
        )
    if "half_molecule_root" in fit.posterior:
        yield (
            "Jeffreys's prior for a quantity was applied after sampling, by adding a gamma "
            "variable of shape ½ to an amount whose prior was flat in its logarithm."
        )
    if restarts := int(value.get("restarts", settings.get("attempts", 1) - 1)):
        cause = ""
        if "restarts" in value:  # Fits of formats 1 and 2 have only the number.
            lost = count(int(value["discarded_divergences"]), "divergence")
            cause = f" ({checks.parameter['restarts']}; {lost} in the discarded draws)"
        yield (
            f"Sampling was restarted {count(restarts, 'time')} with smaller steps, after draws "
            f"that failed a check{cause}."
        )
    figures = count(int(value.get("divergences", 0)), "divergence")
    if "ess_bulk" in value:
        figures = (
            f"largest R-hat {value.filter(like='r_hat').max():.3f}, least effective sample size "
            f"{min(value.ess_bulk, value.ess_tail):,.0f}, {figures}"
        )
    if fit.converged:
        yield f"The draws passed every convergence check ({figures})."
    else:
        yield f"THE DRAWS FAILED THE CONVERGENCE CHECKS ({figures}), so the results are unreliable."
