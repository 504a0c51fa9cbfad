"""The choices that define a model, in a form that can be saved."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from numbers import Integral, Real
from typing import Any

from pcrbayes.errors import InputError

MOST_PHASES = 6


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        listed = ", ".join(repr(choice) for choice in choices if choice is not None)
        raise InputError(f"{name} is {value!r}, but must be one of {listed}.")


def check_count(name: str, value: Any, least: int = 1, most: float = inf) -> None:
    if (
        not isinstance(value, Integral)
        or isinstance(value, bool)
        or not least <= int(value) <= most
    ):
        span = f"of {least} or more" if most == inf else f"from {least} to {most}"
        raise InputError(f"{name} is {value!r}, but must be a whole number {span}.")


def check_between(name: str, value: Any, low: float = 0.0, high: float = inf) -> None:
    if not isinstance(value, Real) or not low < float(value) < high:
        span = f"above {low:g}" if high == inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} is {value!r}, but must be a number {span}.")


@dataclass(frozen=True)
class Options:
    """A builder's options. `likelihood` is None for counts in which no partition is late."""

    likelihood: str | None = "noisy"
    start: str = "poisson"
    phases: int = 1
    inhibition: bool = False
    formula: str | None = None
    reference: Sequence[str] = ()
    template_volume: float | None = None
    volume_sd: float = 0.0
    priors: dict[str, str] = field(default_factory=dict)
    control: str | None = None
    baseline: str | None = None
    # Those that turn quantities into concentrations in the source. They are in no model.
    source: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("likelihood", self.likelihood, ["noisy", "paper", "normal", None])
        check_choice("start", self.start, ["poisson", "fixed"])
        check_count("phases", self.phases, 1, MOST_PHASES)
        check_choice("inhibition", self.inhibition, [False, True])
        if self.template_volume is not None:
            check_between("template_volume", self.template_volume)
        if self.volume_sd != 0:
            check_between("volume_sd", self.volume_sd, 0, 1)
        if self.formula is not None and not isinstance(self.formula, str):
            raise InputError(
                f"formula is {self.formula!r}, but must be text such as 'drug * time'."
            )
        if self.control is not None and self.control in self.reference:
            raise InputError(f"{self.control!r} cannot be both the control and a reference.")

    @property
    def template(self) -> float:
        """The µL of sample in a qPCR well; or 1, where amounts are per well."""
        return self.template_volume or 1.0

    @property
    def compares(self) -> bool:
        """Whether the fit has contrasts."""
        return self.formula is not None or self.baseline is not None or bool(self.reference)
