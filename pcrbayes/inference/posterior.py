"""A model's posterior: by marginalisation where that is possible, and otherwise as a whole."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import pymc as pm

from pcrbayes.design.options import Options
from pcrbayes.errors import InputError
from pcrbayes.inference.compiling import ensure_compiled
from pcrbayes.inference.cores import available_cores
from pcrbayes.inference.diagnostics import combined
from pcrbayes.inference.entries import entry_label
from pcrbayes.inference.groups import Drawn, check_dims, kept_graphs
from pcrbayes.inference.marginalise import Marginal, marginalise
from pcrbayes.inference.nuts import Settings
from pcrbayes.inference.parts import Part, split
from pcrbayes.inference.progress import Progress
from pcrbayes.inference.recover import Recovered
from pcrbayes.inference.sampler import NoStartingPoint, Sampled, Sampler
from pcrbayes.inference.tape.algebra import descendants
from pcrbayes.inference.tape.tracing import Untraceable, evaluate_draws
from pcrbayes.inference.traced_model import trace_model
from pcrbayes.inference.waiting import result_of
from pcrbayes.inference.whole_model import sample_whole_model
from pcrbayes.models.builders import build
from pcrbayes.models.origin import Origin
from pcrbayes.models.priors import Priors

# The other variables of samples and tubes are kept to seven digits, which halves a saved fit.
_DOUBLE_PRECISION = {"quantity", "effect", "lam"}


def draw_posterior(
    model: pm.Model,
    origin: Origin | None,
    options: Options,
    rng: np.random.Generator,
    progress: Progress,
) -> Drawn:
    """Sample the model that is given. `origin` is None for one that no builder made."""
    check_dims(model, set() if origin is None else origin.names)
    ensure_compiled(progress)
    try:
        return _sample_marginal(model, origin, options, rng, progress)
    except Untraceable as error:
        reason = f"its density has an operation that pcrbayes cannot trace ({error})"
    except NoStartingPoint:
        if origin is not None and origin.is_unchanged(model):
            raise InputError(
                "The sampler found no starting point at which these wells are possible. Check "
                "that the priors, above all fixed values, suit the data."
            ) from None
        reason = "its density is not finite where pcrbayes would start"
    progress.say(
        f"Note: PyMC will compile and sample this model as a whole, because {reason}. That takes "
        "minutes, where integrating the samples out takes seconds."
    )
    drawn = sample_whole_model(model, origin, options, _starting_values(origin, rng), rng, progress)
    drawn.settings["whole_model"] = reason
    return drawn


def _starting_values(origin: Origin | None, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the posterior medians of the model as it was built, if that can be traced."""
    if origin is None:
        return {}
    built, brief = build(origin.design, Priors(origin.priors)), Options(draws=50, chains=2)
    try:
        draws = _sample_marginal(built, origin, brief, rng, Progress(False)).posterior
    except (Untraceable, NoStartingPoint):
        return {}
    # One draw, since a vector of medians need not meet its constraints.
    return {rv.name: draws[rv.name][0, -1].astype(float) for rv in built.free_RVs}


def _sample_marginal(
    model: pm.Model,
    origin: Origin | None,
    options: Options,
    rng: np.random.Generator,
    progress: Progress,
) -> Drawn:
    traced = trace_model(model, {} if origin is None else origin.initial_values())
    kept = kept_graphs(model, origin)
    graphs = traced.graphs(
        {f"{group}/{name}": x for group in kept for name, x in kept[group].items()}
    )
    expressions = traced.traceable(graphs)
    variables = {
        name: expressions[key]
        for name in kept["posterior"]
        if (key := f"posterior/{name}") in expressions
    }
    marginal = marginalise(traced)
    parts, cores = split(marginal, variables, origin), options.cores or available_cores()

    targets = 1 if origin is None else len(origin.design.targets)
    settings = Settings.default(_observations(origin), targets, options.chains)
    chosen = {
        x: value for x in ("draws", "tune", "target_accept") if (value := getattr(options, x))
    }
    advice = (lambda _: "") if origin is None else origin.advice
    results = _sample_parts(marginal, parts, settings, chosen, rng, cores, progress, advice)

    progress.stage("Drawing the samples' quantities")
    shape = options.chains, chosen.get("draws", settings.draws)
    sampled = np.empty((*shape, len(marginal.sampled)))
    for part, result in zip(parts, results, strict=True):
        sampled[..., part.entries] = part.values(result.points)
    recovered = Recovered.given(marginal, sampled.reshape(np.prod(shape), -1), rng, cores)
    integrated = descendants(traced.tape[marginal.latent.index])
    rounded = (set() if origin is None else origin.names - _DOUBLE_PRECISION) & variables.keys()
    single = {f"posterior/{name}" for name in rounded if integrated[variables[name].slots].any()}
    draws = recovered.evaluate(expressions, single)
    if untraced := {key: graph for key, graph in graphs.items() if key not in draws}:
        values = recovered.evaluate(traced.values, set())
        inputs = {model.rvs_to_values[model[name]]: each for name, each in values.items()}
        draws |= evaluate_draws(untraced, inputs)

    groups = {
        group: {
            name: draws[f"{group}/{name}"].reshape(shape + draws[f"{group}/{name}"].shape[1:])
            for name in names
        }
        for group, names in kept.items()
    }
    restarts = [each for result in results for each in result.restarts]
    return Drawn(
        **groups,
        stats={
            _part_name(part, origin): result.stats
            for part, result in zip(parts, results, strict=True)
        },
        checks=combined([result.checks for result in results], restarts, recovered.truncated),
        settings=_record(results, vars(settings) | chosen),
    )


def _observations(origin: Origin | None) -> int:
    if origin is None:
        return 0
    design = origin.design
    return sum(len(x.observations if x is design.cts else x.tubes) for x in design.parts)


def _sample_parts(
    marginal: Marginal,
    parts: list[Part],
    settings: Settings,
    chosen: dict[str, Any],
    rng: np.random.Generator,
    cores: int,
    progress: Progress,
    advice: Callable[[str], str],
) -> list[Sampled]:
    """Sample the parts in threads, each with a generator of its own."""
    if unresolved := list(dict.fromkeys(name for part in parts for name in part.unresolved)):
        progress.say(
            "Note: the sampler needs a long warm-up, because it cannot approximate how "
            f"{', '.join(unresolved)} depends on other variables."
        )
    steps = chosen.get("tune", settings.tune) + chosen.get("draws", settings.length)
    progress.stage("Sampling", len(parts) * settings.chains * steps)
    threads = max(min(cores, len(parts)), 1)
    # A part may use twice its share of the cores, so that none is idle while the last part runs.
    its_cores = min(cores, 2 * ceil(cores / threads))
    effects = sum((~part.monitored.is_parameter).sum() for part in parts)
    label = partial(entry_label, marginal.model.model)

    def sample(part: Part, rng: np.random.Generator) -> Sampled:
        sampler = Sampler(part, rng, its_cores, progress, label, effects, advice)
        return sampler.sample(settings, chosen)

    with ThreadPoolExecutor(threads) as pool:
        try:
            seeded = zip(parts, rng.spawn(len(parts)), strict=True)
            return list(map(result_of, [pool.submit(sample, *each) for each in seeded]))
        except BaseException:
            progress.stopped = True
            pool.shutdown(cancel_futures=True)
            raise


def _part_name(part: Part, origin: Origin | None) -> str:
    targets = [] if origin is None else origin.design.targets.target[part.targets]
    return " + ".join(targets) or "other variables"


def _record(results: list[Sampled], unused: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of the part that was hardest to sample, and what was done to any part."""
    hardest = max(results, key=lambda result: len(result.restarts), default=None)
    return (unused if hardest is None else vars(hardest.settings)) | {
        "attempts": 1 if hardest is None else 1 + len(hardest.restarts),
        "longest": max((result.length for result in results), default=0),
        "metropolis": any(result.metropolis for result in results),
        "parts": len(results),
    }
