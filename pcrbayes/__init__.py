"""DNA quantities with honest credible intervals, from qPCR and digital PCR.

Names are imported on first use, because importing PyMC takes seconds and reading needs none of it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pcrbayes import cache
from pcrbayes.errors import InputError, InputWarning

if TYPE_CHECKING:
    from pcrbayes import models, theory
    from pcrbayes.batches.jobs import batch
    from pcrbayes.design.simulate import simulate
    from pcrbayes.distributions import (
        Ct,
        Fluorescence,
        NoisyCt,
        NoisyPoissonCt,
        PoissonCt,
        PositivePartitions,
    )
    from pcrbayes.fitted import Fit, load
    from pcrbayes.inference.comparison import compare
    from pcrbayes.inference.fitting import fit
    from pcrbayes.io import read
    from pcrbayes.report import plots
    from pcrbayes.results.planning import plan

__version__ = "0.2.0"

# Now, because the libraries read these settings when they are imported.
cache.configure()

_MODULES = {"models": "models", "plots": "report.plots", "theory": "theory"}
_HOMES = {
    "Ct": "distributions",
    "Fit": "fitted",
    "Fluorescence": "distributions",
    "NoisyCt": "distributions",
    "NoisyPoissonCt": "distributions",
    "PoissonCt": "distributions",
    "PositivePartitions": "distributions",
    "batch": "batches.jobs",
    "compare": "inference.comparison",
    "fit": "inference.fitting",
    "load": "fitted",
    "plan": "results.planning",
    "read": "io",
    "simulate": "design.simulate",
}

__all__ = [
    "Ct",
    "Fit",
    "Fluorescence",
    "InputError",
    "InputWarning",
    "NoisyCt",
    "NoisyPoissonCt",
    "PoissonCt",
    "PositivePartitions",
    "batch",
    "compare",
    "fit",
    "load",
    "models",
    "plan",
    "plots",
    "read",
    "simulate",
    "theory",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"pcrbayes.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"pcrbayes.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'pcrbayes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
