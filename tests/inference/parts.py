"""The steps of a fit that come before the sampler."""

from pcrbayes.inference.marginalise import marginalise
from pcrbayes.inference.parts import split
from pcrbayes.inference.traced_model import trace_model
from pcrbayes.models.origin import origin_of


def parts_of(model):
    """Return a model's marginal density, and its parts."""
    origin = origin_of(model)
    traced = trace_model(model, origin.initial_values() if origin else {})
    variables = traced.traceable(traced.graphs({rv.name: rv for rv in model.free_RVs}))
    marginal = marginalise(traced)
    return marginal, split(marginal, variables, origin)


def sampled_names(model):
    """Return how many entries of each variable are left to the sampler."""
    marginal = parts_of(model)[0]
    counts = {
        name: len(set(value.slots.ravel()) & set(marginal.sampled.slots))
        for name, value in marginal.model.values.items()
    }
    return {name: count for name, count in counts.items() if count}
