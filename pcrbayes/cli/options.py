"""The commands' flags. Those of a fit are made from the fields of `Options`."""

import ast
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from pcrbayes.design.options import DEFAULTS, OPTIONS, Section, options_in
from pcrbayes.errors import InputError


def option(panel: str | None, help: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="Files exported by an instrument, plain tables, or folders of such files.",
    ),
]
SavedFit = Annotated[
    Path, typer.Argument(metavar="FIT.nc", help="A saved fit: the file fit.nc in a results folder.")
]
WellsTable = Annotated[
    Path | None,
    option(
        None,
        "Write the table to this file instead of printing it.",
        "FILE.csv",
        "--output",
        "-o",
    ),
]
Table = Annotated[
    Path | None,
    option(None, "Also write the table to this file, unrounded.", "FILE.csv", "--output", "-o"),
]
# The help and the metavar of the flags that `simulate` and `plan` have in common.
DISPERSION = (
    "The variance of the yield from one starting molecule, relative to its mean. Default: 0.26.",
    "X",
)
SCALE = "The number of molecules per unit of quantity. Default: 1.", "X"
PREPARATION_SD = (
    "The SD of the preparation error that replicate wells share, in ln quantity. Default: 0.05.",
    "SD",
)

INPUT, SAMPLER = options_in(Section.INPUT), options_in(Section.SAMPLER)
EVERY_OPTION = list(OPTIONS)


def flag(name: str) -> Any:
    """Return the flag of one of the `Options`."""
    about = OPTIONS[name]
    return option(about.section.value, about.help, about.metavar, *about.names)


def _annotation(name: str) -> Any:
    kind = OPTIONS[name].type
    return Annotated[bool if kind is bool else kind | None, flag(name)]


def flag_name(name: str) -> str:
    spelt = OPTIONS[name].names if name in OPTIONS else ()
    return spelt[0] if spelt else f"--{name.replace('_', '-')}"


class Given(dict[str, Any]):
    """The flags of `Options` that were given, as their text. Some still have to be parsed."""

    def reading(self) -> dict[str, Any]:
        """Return those that `pcrbayes.read` takes."""
        return {name: self._parsed(name) for name in self if name in INPUT}

    def fitting(self) -> dict[str, Any]:
        """Return the others, as `pcrbayes.fit` takes them."""
        return {name: self._parsed(name) for name in self if name not in INPUT}

    def files(self) -> list[Path]:
        """Return the files that they name, which a command must not write over."""
        return [value for name, value in self.items() if OPTIONS[name].type is Path]

    def _parsed(self, name: str) -> Any:
        return _PARSERS[name](self[name]) if name in _PARSERS else self[name]


def with_flags(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags of these options. It receives them as its first argument."""
    names = tuple(name for name in OPTIONS if name in names and OPTIONS[name].type)

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        def run(**arguments: Any) -> None:
            command(Given(stated({name: arguments.pop(name) for name in names})), **arguments)

        hints = get_type_hints(command, include_extras=True) | {x: _annotation(x) for x in names}
        _, *declared = inspect.signature(command).parameters.values()
        for name in names:
            default = DEFAULTS[name] if OPTIONS[name].type is bool else None
            declared.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            )
        parameters = [each.replace(annotation=hints[each.name]) for each in declared]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        run.__name__, run.__doc__ = command.__name__, command.__doc__
        return run

    return decorate


def stated(values: dict[str, Any]) -> dict[str, Any]:
    """Drop the flags that were not given, so that the Python call's defaults hold."""
    return {name: value for name, value in values.items() if value not in (None, (), [])}


def _priors(texts: list[str]) -> dict[str, Any]:
    priors = {}
    for name, prior in map(_prior, texts):
        if name in priors:
            raise InputError(f"--priors names {name!r} twice. Give it once.")
        priors[name] = prior
    return priors


def _thresholds(options: list[str]) -> dict[str, float]:
    thresholds = {}
    for text in options:
        target, _, amplitude = (part.strip() for part in text.rpartition("="))
        if not target or not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", amplitude):
            raise InputError(f"--thresholds takes TARGET=AMPLITUDE, as in Ch1=4000, not {text!r}.")
        if target in thresholds:
            raise InputError(f"--thresholds names {target!r} twice. Give it once.")
        thresholds[target] = float(amplitude)
    return thresholds


def renamings(options: list[str]) -> dict[str, str]:
    columns = {}
    for text in options:
        theirs, _, ours = (part.strip() for part in text.rpartition("="))
        if not theirs or not ours:
            raise InputError(f'--column takes THEIRS=OURS, as in "Cq value=ct", not {text!r}.')
        columns[theirs] = ours
    return columns


def _prior(text: str) -> tuple[str, Any]:
    """Parse numbers, or a distribution's name with numbers for arguments. Nothing is evaluated."""
    name, _, value = (part.strip() for part in text.partition("="))
    try:
        return name, _distribution(ast.parse(value, mode="eval").body)
    except Exception:  # Python's parser and PyMC each refuse in many ways.
        raise InputError(
            f'--priors takes NAME=NUMBER or a PyMC distribution, as in "dispersion=1" or '
            f'"efficiency=Normal(0.9, 0.02)", not {text[:200]!r}.'
        ) from None


def _distribution(node: ast.expr) -> Any:
    import pymc as pm

    match node:
        case ast.Call(ast.Name(name), arguments, keywords):
            family = getattr(pm, name)
            if not issubclass(family, pm.Continuous):
                raise TypeError(name)
            named = {str(each.arg): _numbers(each.value) for each in keywords}
            return family.dist(*map(_numbers, arguments), **named)
    return _numbers(node)


def _numbers(node: ast.expr) -> Any:
    match node:
        case ast.List(items) | ast.Tuple(items):
            return [_numbers(item) for item in items]
        case ast.Constant(None | int() | float()) | ast.UnaryOp():
            return ast.literal_eval(node)
    raise TypeError(node)


# The options whose flags are text that has to be taken apart.
_PARSERS: dict[str, Callable[[list[str]], Any]] = {
    "columns": renamings,
    "thresholds": _thresholds,
    "priors": _priors,
    "sample_from": lambda texts: [name for text in texts for name in text.split(",")],
}
