"""A methods paragraph for a paper, with what the MIQE guidelines ask of the analysis."""

from pcrbayes.report.methods import assay, computation, data, likelihood, study
from pcrbayes.report.methods.assay import lod_definition as lod_definition
from pcrbayes.results.analysis import Analysis

# Each yields the sentences on one topic, or none if the topic does not apply to the fit.
_TOPICS = (
    computation.software,
    data.reactions,
    data.internal_control,
    likelihood.qpcr,
    likelihood.digital,
    assay.calibration,
    assay.limits,
    data.calls,
    data.concentrations,
    study.comparisons,
    computation.priors,
    computation.sampling,
)


def paragraph(fit: Analysis) -> str:
    """Describe the analysis, in sentences that hold for this fit."""
    return " ".join(sentence for topic in _TOPICS for sentence in topic(fit))
