"""The sentences of the Methods on the software, the priors and the sampler."""

from collections.abc import Iterator

from pcrbayes.io.notes import count
from pcrbayes.results.analysis import Analysis


def software(fit: Analysis) -> Iterator[str]:
    versions = fit.settings["versions"]
    yield (
        f"Data were analysed with a Bayesian hierarchical model in pcrbayes {versions['pcrbayes']} "
        f"(PyMC {versions['pymc']}, nutpie {versions['nutpie']}, ArviZ {versions['arviz']})."
    )
    if fit.settings["extended"]:
        yield "[The model was supplied by the analyst: describe here any change from what follows.]"
    yield "Estimates are posterior medians with equal-tailed 95% credible intervals."


def priors(fit: Analysis) -> Iterator[str]:
    given = [
        f"{name} {'~' if '(' in prior else '='} {prior}"
        for name, prior in fit.options.priors.items()
    ]
    yield "Priors were the software's defaults" + (
        f", except: {'; '.join(given)}." if given else "."
    )


def sampling(fit: Analysis) -> Iterator[str]:
    settings, checks = fit.settings, fit.diagnostics().set_index("check")
    value = checks.value
    method = "NUTS" if "bfmi" in value else "Markov chain Monte Carlo"
    yield (
        f"The posterior was sampled by {method} in {count(settings['chains'], 'chain')} of "
        f"{settings['draws']:,} draws after {settings['tune']:,} tuning steps (target acceptance "
        f"{settings['target_accept']:g}; random seed {settings['random_seed']})."
    )
    if settings.get("short_paths"):
        steps = 2 ** settings.get("short_depth", 2) - 1
        yield f"The sampler's trajectories were at first limited to {steps} leapfrog steps."
    if settings.get("longest", 0) > settings["draws"]:
        yield f"Chains were thinned to that number from up to {settings['longest']:,} draws."
    if settings.get("metropolis"):
        yield "Independence Metropolis steps then updated the parameters of some targets."
    if reason := settings.get("whole_model"):
        yield f"No variable was integrated out of the model, because {reason}."
    elif "observations" in settings:
        yield (
            "The sample quantities and preparation errors were integrated out numerically during "
            "sampling, and then drawn from their conditional posterior."
        )
    if "half_molecule_root" in fit.posterior:
        yield (
            "Quantities that no formula predicted were given the intervals of the Jeffreys prior, "
            "which is the usual non-informative prior for a Poisson count. To do so, each was "
            "sampled under a log-uniform prior, and a gamma variable with a mean of half a "
            "molecule in all of the sample's wells was added to each draw."
        )
    if restarts := int(value.get("restarts", settings.get("attempts", 1) - 1)):
        cause = ""
        if "restarts" in value:  # Fits of formats 1 and 2 have only the number.
            lost = count(int(value["discarded_divergences"]), "divergence")
            cause = f" ({checks.parameter['restarts']}; {lost} in the discarded draws)"
        yield (
            f"Sampling was restarted {count(restarts, 'time')} with a smaller step size, because "
            f"the draws failed a convergence check{cause}."
        )
    figures = count(int(value.get("divergences", 0)), "divergence")
    if "ess_bulk" in value:
        r_hat = f"largest R-hat {value.filter(like='r_hat').max():.3f}"
        if value.get("r_hat_effects", 0) > value.get("r_hat", float("inf")):
            r_hat = (
                f"largest R-hat {value.r_hat:.3f} for the parameters and "
                f"{value.r_hat_effects:.3f} for the random effects"
            )
        ess = min(value.ess_bulk, value.ess_tail)
        figures = f"{r_hat}, smallest effective sample size {ess:,.0f}, {figures}"
    if fit.converged:
        yield f"The draws passed every convergence check ({figures})."
    else:
        yield f"THE DRAWS FAILED THE CONVERGENCE CHECKS ({figures}), so the results are unreliable."
