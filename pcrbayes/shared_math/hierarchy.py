"""From a model's variables to amounts and molecules, written once for NumPy and for PyTensor.

`variables` maps names to tensors, or to arrays of shape (entry, draw). `levels` has the columns of
a design's hierarchy, in a shape that broadcasts against those.
"""

from collections.abc import Mapping
from typing import Any

from pcrbayes.kernels.arrays import Backend
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution
from pcrbayes.shared_math.reactions import reaction_of

type Variables = Mapping[str, Any]

# 97.5% of a Gamma(½, 1) variable lies below this.
_UPPER = 2.512


def pick(backend: Backend, values: Any, positions: Any, otherwise: float = 0.0) -> Any:
    """Return `values` at some positions, and `otherwise` at −1 or if the model has none."""
    if values is None:
        return otherwise
    xp = backend.xp
    return xp.concatenate([values, xp.full((1, *values.shape[1:]), otherwise)])[positions]


def loading(variables: Variables, samples: Variables) -> Any:
    """Return the mean log amount of each studied sample's references."""
    amounts = variables.get("reference_amount", variables.get("log_amount"))
    if amounts is None:
        return 0.0
    return amounts[samples["references"]].sum(axis=1) * samples["reference_share"]


def predicted(backend: Backend, variables: Variables, levels: Variables) -> Any:
    """Return each studied sample's loading, plus the formula's value and any scatter given."""
    samples = levels["studied_sample"]
    value = (samples["basis"] * variables["components"][samples["studied_target"]]).sum(axis=-1)
    scatter = pick(backend, variables.get("sample_effect"), samples["scattered_sample"])
    return loading(variables, samples) + value + scatter


def log_amounts(backend: Backend, variables: Variables, levels: Variables) -> Any:
    """Return each sample's: from its label, its own prior or the formula, whichever it has."""
    samples = levels["target_sample"]
    sources = {
        "calibrated_target": variables.get("log_scale"),
        "free_sample": variables.get("log_amount"),
        "reference_sample": variables.get("reference_amount"),
        "studied_sample": predicted(backend, variables, levels)
        if "components" in variables
        else None,
    }
    return samples["shift"] + sum(
        pick(backend, each, samples[dim]) for dim, each in sources.items()
    )


def error_scales(variables: Variables, tubes: Variables) -> Any:
    """Return the scale of each tube's error: of preparation, and any `spread` of its own."""
    others = variables["preparation_sd"][tubes["target_id"]]
    standards = variables.get("standard_preparation_sd", variables["preparation_sd"])
    prepared = standards[tubes["target_id"]] * tubes["standard"] + others * tubes["other"]
    # The root has no gradient at zero.
    nothing = 1.0 * (tubes["standard"] + tubes["other"] + tubes["spread"] <= 0)
    return (prepared**2 + tubes["spread"] ** 2 + nothing) ** 0.5 - nothing


def half_molecules(distribution: WellDistribution, variables: Variables, samples: Variables) -> Any:
    """Return what Jeffreys's prior adds to an amount whose prior is flat in its logarithm.

    If n wells hold K molecules, λ is Gamma(K, n) under the flat prior and Gamma(K + ½, n) under
    Jeffreys's. So this is Gamma(½, n), where n counts wells by their chance of showing a molecule.
    """
    xp, wells = distribution.backend.xp, samples["wells"]
    reaction = reaction_of(variables, samples)
    # The yield, in molecules, that crosses the threshold by the end of the run.
    need = xp.exp(
        xp.minimum(reaction.log_threshold - distribution.clock(reaction)(samples["cycles"]), 50.0)
    )
    if distribution.likelihood == "normal":
        odds = xp.expm1(_UPPER / wells) ** (1 / reaction.detection_slope)
        exposure = _UPPER / (xp.exp(reaction.detection_midpoint) * odds + need)
    else:
        shows = _single_molecule_shows(distribution.backend, reaction, need)
        # In a run too short for one molecule, an empty sample can hold nearly that yield.
        several = (
            _UPPER * wells ** (0.5 / xp.sqrt(1 + need)) / (need + xp.sqrt(need) + 3 / (1 + need))
        )
        empty = xp.sqrt((wells * shows) ** 2 + (several * (1 - shows) ** 2) ** 2)
        exposure = xp.where(samples["empty"], empty, wells * xp.maximum(shows, 0.5))
    return variables["half_molecule_root"] ** 2 / 2 / exposure * xp.exp(samples["start"])


def _single_molecule_shows(backend: Backend, reaction: Reaction, need: Any) -> Any:
    """Return the chance, to about 0.03, by Wilson and Hilferty's cube root of a gamma yield."""
    dispersion = 1.0 if reaction.dispersion is None else reaction.dispersion
    variance = dispersion + (0.0 if reaction.noise is None else reaction.noise**2)
    z = 3 * (1 - dispersion / 9 - need ** (1 / 3)) / backend.xp.sqrt(variance)
    return backend.sigmoid(z * (1.6 + 0.07 * z * z))  # the normal law's cdf


def log_concentration_to_lam(backend: Backend, variables: Variables, wells: Variables) -> Any:
    """Return what a digital well's volume, plate and rain add to its ln λ, beyond `log_volume`."""
    shift = pick(backend, variables.get("plate_effect"), wells["digital_plate_run"])
    shift = shift + variables.get("rain_effect", 0.0)
    return (
        shift + variables.get("log_volume_error", 0.0) + backend.xp.zeros_like(wells["log_volume"])
    )


def reported(
    distribution: WellDistribution, variables: Variables, levels: Variables, per_scale: bool
) -> dict:
    """Return the variables that results are read from. Amounts include their half molecule."""
    backend, xp, samples = distribution.backend, distribution.backend.xp, levels["target_sample"]
    amount, found = log_amounts(backend, variables, levels), {}
    if "half_molecule_root" in variables:
        halves = half_molecules(distribution, variables, levels["sparse_sample"])
        amount = xp.log(xp.exp(amount) + pick(backend, halves, samples["sparse_sample"]))
    found["quantity"] = xp.exp(amount) / (
        variables["scale"][samples["target_id"]] if per_scale else 1
    )
    if "components" in variables:
        to_terms = levels["studied_target"]["to_terms"]
        found["effect"] = (to_terms * variables["components"][..., None, :]).sum(axis=-1)
    if "tube" in levels:
        found["log_molecules"] = in_tubes(variables, levels["tube"], amount)
    if "digital_well" in levels:
        wells = levels["digital_well"]
        signal = (
            amount[wells["sample_id"]] + wells["log_volume"] + variables.get("well_effect", 0.0)
        )
        signal += log_concentration_to_lam(backend, variables, wells)
        found["lam"] = xp.exp(signal) + variables["false_positive_rate"][wells["target_id"]]
        if distribution.partitions:
            found["log_molecules"] = xp.log(found["lam"])
    return found


def in_tubes(variables: Variables, tubes: Variables, amount: Any) -> Any:
    """Return each tube's ln λ, from the samples' log amounts."""
    return amount[tubes["sample_id"]] + tubes["log_volume"] + variables.get("preparation", 0.0)
