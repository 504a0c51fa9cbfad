"""Every option of a fit, in one frozen record. The commands' flags are made from its fields.

To add an option, add a field to `Options`. It is then a keyword of `pcrbayes.fit` and
`pcrbayes.batch`, and a flag of the commands.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import StrEnum
from functools import partial
from math import inf
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple, Self

from pcrbayes.errors import InputError

MOST_PHASES = 6
# A recovery is a fraction. Measured ones can exceed 1, but not by this much.
MOST_RECOVERY = 2.0
# The kinds of wells table, as `pcrbayes.design.indexing.kind_of` names them.
_WITH_QPCR, _WITH_DIGITAL = ("qpcr", "joint"), ("counts", "partitions", "joint")
_ALL_KINDS = ("qpcr", *_WITH_DIGITAL)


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


# Each of these checks an option's value, and returns it as a plain Python value.
type Converter = Callable[[str, Any], Any]


def _choice(choices: Sequence[Any], name: str, value: Any) -> Any:
    check_choice(name, value, choices)
    return choices[choices.index(value)]


def _count(name: str, value: Any, least: int = 1, most: float = inf) -> int:
    check_count(name, value, least, most)
    return int(value)


def _positive(name: str, value: Any, below: float = inf) -> float:
    check_between(name, value, 0, below)
    return float(value)


def _fraction_or_zero(name: str, value: Any) -> float:
    return 0.0 if value == 0 else _positive(name, value, below=1)


def _text(example: str, name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} is {value!r}, but must be text such as {example}.")
    return value


def _label(_: str, value: Any) -> str:
    from pcrbayes.io.words import label  # Here, so that `pcrbayes --help` imports no pandas.

    return label(value)


def reference_names(reference: str | Collection[str] | None) -> tuple[str, ...]:
    """Return the names of the reference targets, once each."""
    names = [reference] if isinstance(reference, str) else () if reference is None else reference
    return tuple(dict.fromkeys(map(str, names)))


def _seed(name: str, value: Any) -> Any:
    return value if hasattr(value, "bit_generator") else _count(name, value, 0)


class Section(StrEnum):
    """What an option is about. The values are the headings of ``--help``."""

    INPUT = "Input"
    MODEL = "Model"
    SOURCE = "Concentrations in the source"
    SAMPLER = "Sampler"


class Option(NamedTuple):
    """How an option is checked, and how it appears on the command line.

    Attributes
    ----------
    type, metavar, names
        The flag's type, the word for its value in ``--help``, and its names if they are not the
        option's. An option with no type has no flag.
    convert
        Checks a value. `pcrbayes.read` checks the options of the input itself.
    kinds
        The kinds of wells table to which the option applies.
    """

    section: Section
    help: str
    type: Any = None
    metavar: str | None = None
    convert: Converter | None = None
    kinds: tuple[str, ...] = _ALL_KINDS
    names: tuple[str, ...] = ()


def _option(section: Section, *description: Any, default: Any = None, **details: Any) -> Any:
    metadata = {"option": Option(section, *description, **details)}
    return field(default_factory=lambda: default, metadata=metadata)


_input, _model, _source, _sampler = (partial(_option, section) for section in Section)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `pcrbayes.fit`. Giving None for one is the same as leaving it out.

    In a `Design`, `priors` holds text, and `calibration` a record of plain values. `likelihood` is
    then None only for counts of partitions in which every occupied one is taken to be detected.
    """

    layout: Any = _input(
        "A table that gives the sample, target, role, quantity, dilution or covariates of each "
        "well or sample.",
        Path,
        "FILE",
    )
    columns: Mapping[str, str] | None = _input(
        'Say what a column of your file holds, as in "Cq value=ct". May be repeated.',
        list[str],
        "THEIRS=OURS",
        names=("--column",),
    )
    cycles: float | None = _input(
        "The number of cycles that were run. A non-detect is treated as a Ct later than this.",
        float,
        "N",
    )
    partition_volume: float | None = _input(
        "The volume of one digital PCR partition, in nL.", float, "NL"
    )
    ct_from: str | None = _input(
        "Where Ct values come from: instrument (the default, if the file has Cts), or curves to "
        "compute them from the amplification curves.",
        str,
        "SOURCE",
    )
    calls_from: str | None = _input(
        "How partitions are called positive: amplitudes (the default, if the file has them) to "
        "classify them here, or instrument to use its calls.",
        str,
        "SOURCE",
    )
    thresholds: Mapping[str, float] | None = _input(
        "Call a target's partitions positive above this amplitude, as in Ch1=4000. May be "
        "repeated.",
        list[str],
        "TARGET=AMPLITUDE",
    )
    max_ct: float | None = _input(
        "A Ct cut-off. Later Cts are treated as non-detects.", float, "CT"
    )
    sample_from: str | Sequence[str] | None = _input(
        "Build each sample's name from these columns, as in site,date.", list[str], "COLUMNS"
    )
    name_pattern: str | None = _input(
        'Extract covariates from the sample names by a pattern, as in "{plant}_{week}".',
        str,
        "PATTERN",
    )

    likelihood: str | None = _model(
        "The distribution of Ct: noisy (the default: a branching process with instrument noise), "
        "paper (the exact branching process of Degoot and Ndifon), or normal (the classical "
        "standard curve).",
        str,
        "NAME",
        partial(_choice, ["noisy", "paper", "normal"]),
    )
    start: str = _model(
        "Whether the starting number of molecules varies between replicate wells: poisson (the "
        "default), or fixed if it does not.",
        str,
        "NAME",
        partial(_choice, ["poisson", "fixed"]),
        _WITH_QPCR,
        default="poisson",
    )
    phases: int = _model(
        "The number of phases of the reaction, each with its own efficiency. Default: 1.",
        int,
        "K",
        partial(_count, most=MOST_PHASES),
        _WITH_QPCR,
        default=1,
    )
    inhibition: bool = _model(
        "Estimate a separate efficiency for each unknown sample. This needs dilutions of the "
        "samples.",
        bool,
        None,
        partial(_choice, [False, True]),
        _WITH_QPCR,
        names=("--inhibition",),
        default=False,
    )
    formula: str | None = _model(
        'A regression formula for comparing samples, in terms of your columns, as in "drug * '
        'time".',
        str,
        "TERMS",
        partial(_text, "'drug * time'"),
    )
    reference: tuple[str, ...] = _model(
        "A reference gene or other target to normalise to. May be repeated.",
        list[str],
        "TARGET",
        lambda _, names: reference_names(names),
        default=(),
    )
    baseline: str | None = _model(
        "The sample or group that fold changes are relative to.", str, "NAME", _label
    )
    control: str | None = _model(
        "The internal amplification control, which is used to detect inhibition and failed wells.",
        str,
        "TARGET",
        _label,
        _WITH_QPCR,
    )
    calibration: Any = _model(
        "A saved fit of the same assay, whose standard curve and other parameters are used as the "
        "prior for these wells.",
        Path,
        "FIT.nc",
        kinds=("qpcr",),
    )
    priors: Mapping[str, Any] = _model(
        "Fix a parameter at a number, or give it a PyMC distribution as its prior, as in "
        '"efficiency=Normal(0.9, 0.02)". May be repeated.',
        list[str],
        "NAME=PRIOR",
        names=("--priors", "--prior"),
        default={},
    )
    volume_sd: float = _model(
        "The relative SD of the partition volume, such as 0.02 for 2%. Default: 0.",
        float,
        "SD",
        _fraction_or_zero,
        _WITH_DIGITAL,
        default=0.0,
    )

    sample_amount: float | None = _source(
        "The amount of material that was extracted for each sample, such as the litres of water "
        "filtered.",
        float,
        "X",
        _positive,
    )
    sample_unit: str | None = _source(
        "The unit of the amount sampled, such as L or g.", str, "UNIT", partial(_text, "'L' or 'g'")
    )
    elution_volume: float | None = _source(
        "The total volume of each extract, in µL.", float, "µL", _positive
    )
    template_volume: float | None = _source(
        "The volume of extract in each qPCR well, in µL. A joint fit of qPCR and digital PCR also "
        "needs this.",
        float,
        "µL",
        _positive,
    )
    recovery: float | None = _source(
        "The fraction of the target that the extraction recovers. Default: 1.",
        float,
        "X",
        partial(_positive, below=MOST_RECOVERY),
    )

    draws: int | None = _sampler(
        "The number of posterior draws in each chain. Default: 400, or 300 for large tables.",
        int,
        "N",
        partial(_count, least=8),
    )
    tune: int | None = _sampler(
        "The number of tuning (warm-up) steps in each chain. Default: 60.",
        int,
        "N",
        partial(_count, least=20),
    )
    chains: int = _sampler("The number of MCMC chains. Default: 4.", int, "N", _count, default=4)
    target_accept: float | None = _sampler(
        "The sampler's target acceptance rate. A value nearer 1 gives smaller steps and fewer "
        "divergences. Default: 0.85, or 0.75 for large tables.",
        float,
        "P",
        partial(_positive, below=1),
    )
    cores: int | None = _sampler(
        "The number of CPU cores to use. It does not change the results. Default: all.",
        int,
        "N",
        _count,
    )
    random_seed: Any = _sampler(
        "A seed for the random numbers, so that the result can be reproduced.",
        int,
        "N",
        _seed,
        names=("--random-seed", "--seed"),
    )
    progressbar: Any = _sampler("Show progress on stderr.", bool, default=True)
    log_likelihood: bool | None = _sampler("Store each well's log-likelihood.")

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            value = DEFAULTS[name] if getattr(self, name) is None else getattr(self, name)
            if value is not None and option.convert:
                value = option.convert(name, value)
            object.__setattr__(self, name, value)
        if self.control is not None and self.control in self.reference:
            raise InputError(
                f"{self.control!r} cannot be both the control and a reference. Remove it from one "
                "of the two options."
            )

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Return the record of these options, with a clear error for a name that is not one."""
        check_names(given)
        return cls(**given)

    def given(self, *sections: Section) -> dict[str, Any]:
        """Return the options of some sections that differ from their defaults."""
        values = {name: getattr(self, name) for name in options_in(*sections)}
        return {
            name: value
            for name, value in values.items()
            if value is not None and (DEFAULTS[name] is None or value != DEFAULTS[name])
        }

    @property
    def compares(self) -> bool:
        """Whether the fit has contrasts."""
        return self.formula is not None or self.baseline is not None or bool(self.reference)


OPTIONS: dict[str, Option] = {each.name: each.metadata["option"] for each in fields(Options)}
DEFAULTS: dict[str, Any] = {
    each.name: each.default_factory()  # type: ignore[operator]
    for each in fields(Options)
}


def options_in(*sections: Section) -> list[str]:
    return [name for name, option in OPTIONS.items() if option.section in sections]


def check_names(given: Collection[str]) -> None:
    if unknown := set(given) - set(OPTIONS):
        known = ", ".join(sorted(OPTIONS))
        raise InputError(f"{min(unknown)} is not an option. The options are: {known}.")
