"""The flags that several commands share. Each carries the name of its Python option."""

import ast
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from pcrbayes.errors import InputError


def option(panel: str | None, help: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="Instruments' exports, plain tables or folders of them."
    ),
]
SavedFit = Annotated[Path, typer.Argument(metavar="FIT.nc", help="A fit that pcrbayes saved.")]
Table = Annotated[
    Path | None, option(None, "Also write the table, unrounded.", "FILE.csv", "--output", "-o")
]

Layout = Annotated[
    Path | None,
    option(
        "Input",
        "Sample, target, role, quantity, dilution and covariates, by well or sample.",
        "FILE",
    ),
]
Columns = Annotated[
    list[str] | None,
    option("Input", "Rename a column. May be repeated.", "THEIRS=OURS", "--column"),
]
Cycles = Annotated[
    float | None, option("Input", "Cycles run, where a non-detect is censored.", "N")
]
PartitionVolume = Annotated[
    float | None, option("Input", "A digital PCR partition's volume.", "NL")
]
CtFrom = Annotated[
    str | None, option("Input", "instrument (the default where it gave Cts) or curves.", "SOURCE")
]
CallsFrom = Annotated[
    str | None, option("Input", "amplitudes (the default where given) or instrument.", "SOURCE")
]
Thresholds = Annotated[
    list[str] | None,
    option("Input", "Partitions above it are positive. May be repeated.", "TARGET=AMPLITUDE"),
]

Likelihood = Annotated[
    str | None,
    option("Model", "noisy (the default), paper, or normal: the classical curve.", "NAME"),
]
Start = Annotated[str | None, option("Model", "poisson (the default) or fixed.", "NAME")]
Phases = Annotated[int | None, option("Model", "Phases, each with its own rate.", "K")]
Inhibition = Annotated[
    bool, option("Model", "Give each sample its own rate.", None, "--inhibition")
]
Formula = Annotated[
    str | None, option("Model", 'Covariates to compare samples by, as in "drug * time".', "TERMS")
]
Reference = Annotated[
    list[str] | None, option("Model", "A reference target. May be repeated.", "TARGET")
]
Baseline = Annotated[
    str | None, option("Model", "The sample or group that ratios are relative to.", "NAME")
]
Control = Annotated[
    str | None, option("Model", "An internal control, which marks inhibited tubes.", "TARGET")
]
Priors = Annotated[
    list[str] | None,
    option(
        "Model",
        'A number that fixes a parameter, or a PyMC distribution: "efficiency=Normal(0.9, 0.02)". '
        "May be repeated.",
        "NAME=PRIOR",
        "--priors",
        "--prior",
    ),
]
VolumeSd = Annotated[
    float | None, option("Model", "The relative uncertainty of the partition volume.", "SD")
]

_SOURCE = "Concentrations in the source"
SampleAmount = Annotated[float | None, option(_SOURCE, "How much was sampled.", "X")]
SampleUnit = Annotated[str | None, option(_SOURCE, "The unit of that, such as L or g.", "UNIT")]
ElutionVolume = Annotated[float | None, option(_SOURCE, "The volume of each extract.", "µL")]
TemplateVolume = Annotated[
    float | None, option(_SOURCE, "The extract in each qPCR well. Joint fits need it too.", "µL")
]
Recovery = Annotated[float | None, option(_SOURCE, "The fraction that extraction keeps (1).", "X")]

Draws = Annotated[int | None, option("Sampler", "Draws in each chain (400).", "N")]
Tune = Annotated[int | None, option("Sampler", "Tuning steps in each chain (60).", "N")]
Chains = Annotated[int | None, option("Sampler", "Chains (4).", "N")]
TargetAccept = Annotated[float | None, option("Sampler", "Nearer 1, smaller steps (0.75).", "P")]
Cores = Annotated[int | None, option("Sampler", "Chains to run at once.", "N")]
Seed = Annotated[
    int | None, option("Sampler", "Reproduces the result.", "N", "--random-seed", "--seed")
]
Progress = Annotated[bool, option("Sampler", "Show progress on stderr.")]

_READ_FLAGS = {"layout", "column", "cycles", "partition_volume"}
_READ_FLAGS |= {"ct_from", "calls_from", "thresholds"}
_FIT_OPTIONS = {"likelihood", "start", "phases", "inhibition", "formula", "reference", "priors"}
_FIT_OPTIONS |= {"template_volume", "volume_sd", "draws", "tune", "chains", "target_accept"}
_FIT_OPTIONS |= {"cores", "random_seed", "progressbar", "control", "baseline", "sample_amount"}
_FIT_OPTIONS |= {"sample_unit", "elution_volume", "recovery"}


def stated(values: dict[str, Any]) -> dict[str, Any]:
    """Drop the flags that were not given, so that the Python call's defaults hold."""
    return {name: value for name, value in values.items() if value not in (None, (), [])}


def fit_options(context: typer.Context) -> dict[str, Any]:
    """Return the command's flags that `pcrbayes.fit` takes, besides those for reading."""
    options = {
        name: value for name, value in stated(context.params).items() if name in _FIT_OPTIONS
    }
    if not options.get("inhibition"):
        options.pop("inhibition", None)
    if "priors" in options:
        texts, options["priors"] = options["priors"], {}
        for name, prior in map(_prior, texts):
            if name in options["priors"]:
                raise InputError(f"--priors names {name!r} twice. Give it once.")
            options["priors"][name] = prior
    return options


def read_options(context: typer.Context) -> dict[str, Any]:
    """Return the command's flags for reading, as `pcrbayes.read` takes them."""
    options = stated({name: value for name, value in context.params.items() if name in _READ_FLAGS})
    if "column" in options:
        options["columns"] = renamings(options.pop("column"))
    if "thresholds" in options:
        options["thresholds"] = _thresholds(options["thresholds"])
    return options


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
        return name, _law(ast.parse(value, mode="eval").body)
    except Exception:  # Python's parser and PyMC each refuse in many ways.
        raise InputError(
            f'--priors takes NAME=NUMBER or a PyMC distribution, as in "dispersion=1" or '
            f'"efficiency=Normal(0.9, 0.02)", not {text[:200]!r}.'
        ) from None


def _law(node: ast.expr) -> Any:
    import pymc as pm

    match node:
        case ast.Call(ast.Name(family), arguments, keywords):
            law = getattr(pm, family)
            if not issubclass(law, pm.Continuous):
                raise TypeError(family)
            named = {str(each.arg): _numbers(each.value) for each in keywords}
            return law.dist(*map(_numbers, arguments), **named)
    return _numbers(node)


def _numbers(node: ast.expr) -> Any:
    match node:
        case ast.List(items) | ast.Tuple(items):
            return [_numbers(item) for item in items]
        case ast.Constant(None | int() | float()) | ast.UnaryOp():
            return ast.literal_eval(node)
    raise TypeError(node)
