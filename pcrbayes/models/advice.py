"""What to change in a design whose fit does not converge, by the variable that mixes worst."""

from pcrbayes.design.indexing import Design
from pcrbayes.design.other_products import ARTEFACTS, NONSPECIFIC

_PLATES = {
    "plate_ct_sd", "plate_ct_shift", "plate_ct_shift_weight", "plate_rate_sd", "plate_log_rate",
    "standards_error",
}  # fmt: skip
_OTHER_PRODUCTS = {*NONSPECIFIC, *ARTEFACTS, "sample_delay", "plate_nonspecific", "clean_plate"}
_SCATTER = {
    "ct_sd", "noise", "dispersion", "stray_share", "failure_share", "single_copy_ct", "scale",
    "log_scale", "log_threshold",
}  # fmt: skip
_PREPARATION = {"preparation_sd", "standard_preparation_sd", "preparation_log_ratio"}


def advice_for(design: Design, name: str) -> str:
    """Return a sentence or two on a variable that a builder made, or nothing if none applies."""
    name, options = name.removesuffix("_log_odds"), design.options
    if options.phases > 1:
        return "The Cts may not show so many phases. Try fewer."
    if options.likelihood in ("paper", "normal") and design.cts is not None:
        return f"The {options.likelihood} likelihood may not suit these wells. Try the default."
    if options.inhibition and name in ("inhibition_sd", "sample_log_rate", "log_rate", "rate"):
        return "A sample's own rate shows only across its dilutions. Without any, drop inhibition."
    if name in _PLATES:
        return (
            "The differences between plates are poorly determined. Put standards or a shared "
            'sample on every plate, or state them, as in --priors "plate_rate_sd=0".'
        )
    if name in _OTHER_PRODUCTS:
        return (
            "Weak or late Cts could be either the target or another product. Melt curves, more "
            "blanks or a cut-off (--max-ct) would settle that."
        )
    if name in _PREPARATION:
        return "Some standards, dilutions or shared samples disagree. Look for 'off the curve'."
    if name in _SCATTER:
        return (
            "Scattered replicates could be few molecules, much noise or outliers. Exclude the "
            'wells that failed, or state what you know, as in --priors "single_copy_ct=38".'
        )
    if options.formula is not None:
        return (
            "The samples may be too few, or too often negative, for this formula. Remove a term "
            "or a grouping factor, or merge levels that have no detection."
        )
    return ""
