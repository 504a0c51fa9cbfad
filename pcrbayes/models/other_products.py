"""The parameters of non-specific product and of late artefacts, for the targets that show them."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.indexing import Design, Measurements
from pcrbayes.design.other_products import ARTEFACTS, CONTROL_ROLES, NONSPECIFIC, are_modelled
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.models.levels import PLATE, TARGET, add_dim, spread
from pcrbayes.models.priors import Priors
from pcrbayes.shared_math.ct_likelihood import Reaction
from pcrbayes.shared_math.reactions import ABSENT, in_samples, with_other_parameters

# The SD in cycles of the prior for the non-specific product's Ct, about that of the blanks. It is
# narrow enough that the product cannot move to a cluster of samples, and explain those away.
_CT_SD = 1.5
# The SD of what a plate with an amplified blank adds to the log odds of non-specific product.
_PLATE_SD = 2.0
# The mean of what the plates with only clean blanks add to them, which makes their median share
# under 1%. Their samples can still show that it is higher.
_CLEAN_PLATES = -5.0
# The SD in cycles of the samples' delay. A much longer one would be taken for late artefacts.
_DELAY_SD = 1.0


def of_targets(design: Design, priors: Priors, assay: Reaction) -> Reaction:
    """Add the parameters, and return the assay with an entry of each for every target."""
    targets, values = design.other_products, {}
    priors.which("nonspecific_share")  # With a zero for it, the model has neither kind.
    for name in (*NONSPECIFIC, *ARTEFACTS, "sample_delay") if are_modelled(design) else ():
        priors.which(name)
    for dim, chosen, names in (
        ("nonspecific_target", targets[targets.nonspecific], NONSPECIFIC),
        ("artefact_target", targets[targets.artefacts], ARTEFACTS),
    ):
        for name in () if chosen.empty else names:
            dims = add_dim(dim, chosen, TARGET)
            if name == "nonspecific_ct" and not priors.which(name):
                value = pm.Normal(name, chosen.blank_ct.to_numpy(), _CT_SD, dims=dims)
            else:
                value = priors.variable(name, dims)
            values[name] = spread(value, chosen, targets.index, ABSENT[name])
    return with_other_parameters(PYTENSOR, assay, values)


def _sample_delay(design: Design, part: Measurements, priors: Priors) -> TensorVariable | None:
    """Add the cycles by which a sample's molecules lag a standard's, for each tube."""
    delayed = design.targets[design.other_products.delayed]
    if delayed.empty:
        return None
    dims = add_dim("delayed_target", delayed, TARGET)
    if priors.which("sample_delay"):
        delay = priors.variable("sample_delay", dims)
    else:
        delay = pm.Normal("sample_delay", 0, _DELAY_SD, dims=dims)
    return spread(delay, delayed, part.tubes.target_id)


def in_tubes(design: Design, part: Measurements, priors: Priors, tubes: Reaction) -> Reaction:
    """Return the tubes' reactions, with the parameters that differ between a target's tubes.

    Contamination may be confined to some plates, so one whose blanks amplified has its own share.
    Those whose blanks are all clean have another in common.
    """
    is_sample = ~part.tubes.role.isin(CONTROL_ROLES).to_numpy()
    tubes = in_samples(PYTENSOR, tubes, 1.0 * is_sample, _sample_delay(design, part, priors))
    blanks, runs = part.rows[part.rows.role == "blank"], part.runs
    amplified = runs.index.isin(blanks.run[blanks.status == "detected"])
    several = design.other_products.nonspecific.to_numpy()[runs.target_id]
    several = several & runs.target_id.duplicated(keep=False)
    # A prior of the user's is meant for every plate.
    if not (amplified & several).any() or priors.which("nonspecific_share"):
        return tubes
    dims = add_dim("contaminated_run", runs[amplified & several], PLATE)
    effect = pm.Normal("plate_nonspecific_log_odds", 0, _PLATE_SD, dims=dims)
    effect = spread(effect, runs[amplified & several], part.tubes.run)
    clean = runs[several & ~amplified & runs.index.isin(blanks.run)]
    if not clean.empty:
        targets = design.targets.loc[clean.target_id.unique()]
        dims = add_dim("partly_clean_target", targets, TARGET)
        lower = pm.Normal("clean_plate_log_odds", _CLEAN_PLATES, _PLATE_SD, dims=dims)
        effect += spread(
            lower, targets, part.tubes.target_id.where(part.tubes.run.isin(clean.index), -1)
        )
    odds = tubes.nonspecific_share * pt.exp(effect)
    share = odds / (odds + (1 - tubes.nonspecific_share))
    share = pm.Deterministic("tube_nonspecific_share", share, dims="tube")
    return tubes._replace(nonspecific_share=share)
