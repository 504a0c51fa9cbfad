"""The commands that print one table: `quantify`, `limits`, `compare` and `plan`."""

from __future__ import annotations

from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pcrbayes as pb
from pcrbayes.cli import options as o
from pcrbayes.cli.display import (
    NOT_CONVERGED,
    output_file,
    print_table,
    save_table,
    say,
    say_cautions,
)
from pcrbayes.cli.fitting import finish
from pcrbayes.cli.read import read_wells
from pcrbayes.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Number = float | None

_PAPER, _FITTED, _ASSAY = (
    "Theoretical limits (Degoot and Ndifon), when no file is given",
    "Limits estimated from a file",
    "The assay, when no fit is given",
)


def _is_saved_fit(path: Path) -> bool:
    if path.suffix == ".nc" or not path.is_file():
        return path.suffix == ".nc"
    with path.open("rb") as file:
        return file.read(4) == b"\x89HDF"


def _refuse(flags: dict[str, Any], reason: str) -> None:
    if names := list(map(o.flag_name, o.stated(flags))):
        raise InputError(f"{', '.join(names)} cannot be used {reason}.")


@o.with_flags(*o.INPUT)
def quantify(
    given: o.Given,
    fit: o.SavedFit,
    files: o.Files,
    output: o.Table = None,
) -> None:
    """Estimate new samples from a saved calibration, without running the sampler again."""
    calibration = pb.load(fit)
    wells = read_wells(files, **given.reading())
    path = output_file(output, "summary.csv", [*files, fit, *given.files()])
    table = calibration.quantify(wells)
    save_table(table, path)
    print_table(table)
    finish(calibration)


@o.with_flags(*o.INPUT, "start", "random_seed", "progressbar")
def limits(
    given: o.Given,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="A saved fit, or data files to fit first."),
    ] = None,
    output: o.Table = None,
    alpha: Annotated[
        float,
        o.option(
            None,
            "The probability of missing a sample at the LoD, or of exceeding --fold at the LoQ.",
            "P",
        ),
    ] = 0.05,
    fold: Annotated[
        float,
        o.option(
            None, "The fold error allowed at the LoQ, in the definition of Degoot and Ndifon.", "X"
        ),
    ] = 2.0,
    replicates: Annotated[
        int | None, o.option(_FITTED, "Give the limits for 1 to K replicate wells.", "K")
    ] = None,
    cv: Annotated[
        Number,
        o.option(_FITTED, "The coefficient of variation that defines the LoQ. Default: 0.35.", "X"),
    ] = None,
    efficiency: Annotated[
        Number, o.option(_PAPER, "The amplification efficiency, where 1 is perfect doubling.", "E")
    ] = None,
    percent: Annotated[
        Number,
        o.option(
            _PAPER,
            "Instead of --efficiency: the efficiency in percent as Degoot and Ndifon define it, "
            "100 · rate / ln 2.",
            "X",
        ),
    ] = None,
    rate: Annotated[
        Number,
        o.option(_PAPER, "Instead of --efficiency: the growth rate per cycle, ln(1 + E).", "R"),
    ] = None,
    threshold: Annotated[
        Number, o.option(_PAPER, "The number of molecules at the threshold. Default: 2^35.", "X")
    ] = None,
) -> None:
    """Estimate the limits of detection (LoD) and quantification (LoQ).

    With no file, print the theoretical limits of Degoot and Ndifon for a given efficiency.
    """
    from pcrbayes.design.options import check_between, check_count

    path = output_file(output, "limits.csv", files or [])
    rates = {"efficiency": efficiency, "percent": percent, "rate": rate}
    cycles, start = given.get("cycles"), given.get("start")
    reading = {name: given[name] for name in o.INPUT if name in given and name != "cycles"}
    if not files:
        _refuse({"replicates": replicates, "cv": cv, **reading}, "without a file")
        table = _paper_limits(o.stated(rates), threshold, cycles, start, alpha, fold)
        save_table(table, path)
        print_table(table)
        return

    _refuse(
        {**rates, "threshold": threshold},
        "with a file, because the efficiency and the threshold then come from its fit",
    )
    settings = {"alpha": alpha, "fold": fold} | o.stated({"cv": cv})
    for name, low, high in (("alpha", 0, 1), ("fold", 1, inf), ("cv", 0, inf)):
        if name in settings:
            check_between(name, settings[name], low, high)
    check_count("replicates", replicates := 1 if replicates is None else replicates)
    if len(files) == 1 and _is_saved_fit(files[0]):
        _refuse({**reading, "cycles": cycles, "start": start}, "with a saved fit")
        result = pb.load(files[0])
    else:
        wells = read_wells(files, **given.reading())
        result = pb.fit(wells, **given.fitting())
    table = result.limits(range(1, replicates + 1), **settings)
    save_table(table, path)
    print_table(table)
    say_cautions(result.analysis)
    finish(result)


def _paper_limits(
    rates: dict[str, float],
    threshold: Number,
    cycles: Number,
    start: Any,
    alpha: float,
    fold: float,
) -> pd.DataFrame:
    import pandas as pd

    if len(rates) != 1:
        raise InputError(
            "Give a saved fit or a data file. For the theoretical limits instead, give exactly "
            "one of --efficiency, --percent and --rate."
        )
    theory = pb.theory
    rate = rates["rate"] if "rate" in rates else float(theory.to_rate(**rates))
    x, cycles = 2.0**35 if threshold is None else threshold, 35 if cycles is None else cycles
    noises = {"fixed": "amplification", "poisson": "sampling and amplification"}
    starts: list[Any] = [start] if start else list(noises)
    rows = [
        ("lod", each, theory.lod(rate, x, cycles, each, alpha), noises[each]) for each in starts
    ]
    if "poisson" in starts:
        rows.append(("lod", "poisson", theory.lod(rate, x, inf, alpha=alpha), "sampling"))
    rows += [("loq", each, theory.loq(fold, x, each, alpha), noises[each]) for each in starts]
    say(
        f"Efficiency {theory.to_efficiency(rate):.4g} "
        f"(the paper's {theory.to_percent(rate):.4g}%), "
        f"threshold {x:.4g}, {cycles:g} cycles, alpha {alpha:g}, fold {fold:g}."
    )
    return pd.DataFrame(rows, columns=["limit", "start", "molecules", "noise"])


@o.with_flags(*o.INPUT, *o.SAMPLER, "formula", "reference", "control", "priors", "template_volume")
def compare(
    given: o.Given,
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="Data files to fit with each model, or saved fits to compare."
        ),
    ],
    model: Annotated[
        list[str] | None,
        o.option(
            None,
            "A model to compare. May be repeated. For Ct values: noisy, normal, paper, "
            "fixed-start, dispersion-1, 2-phase, 3-phase or inhibition. For digital counts: "
            "scatter, binomial or paper. Combine names with +, as in paper+2-phase. By default, a "
            "standard set is compared.",
            "NAME",
        ),
    ] = None,
    leave_out: Annotated[
        str | None,
        o.option(
            None,
            "What cross-validation leaves out at a time: well, sample, or the name of a column. "
            "The default is well, unless the models have different formulas.",
            "WHAT",
        ),
    ] = None,
    kfold: Annotated[
        int | None,
        o.option(
            None,
            "Use K-fold cross-validation, which refits each model K times, instead of PSIS-LOO.",
            "K",
        ),
    ] = None,
    output: o.Table = None,
) -> None:
    """Compare models of the same data by cross-validation."""
    path, options = output_file(output, "comparison.csv", files), given.fitting()
    if all(map(_is_saved_fit, files)):
        _refuse({"model": model, **given, "progressbar": None}, "with saved fits")
        fits = {str(file): pb.load(file) for file in files}
    else:
        wells = read_wells(files, **given.reading())
        from pcrbayes.inference.candidates import fit_candidates

        fits = fit_candidates(wells, model, kfold, options)
    table = pb.compare(fits, leave_out=leave_out, kfold=kfold, progressbar=given["progressbar"])
    table = table.reset_index(names="model")
    save_table(table, path)
    shown = [
        "model",
        "elpd",
        "elpd_diff",
        "dse",
        "weight",
        "wells",
        "left_out",
        "pareto_k",
        "bad_k",
        "converged",
    ]
    print_table(table[shown].drop(columns=["pareto_k", "bad_k"] if kfold else []))
    say(
        "\nThe best model is listed first. If a model's elpd_diff is within twice its standard "
        "error (dse), the data do not show that it is worse."
    )
    if (table.bad_k > 0.05 * table.units).any():
        if table.left_out[0] == "well":
            say(
                "Many wells have a high Pareto k, so some PSIS-LOO scores are unreliable. Check "
                "them with --kfold 5."
            )
        else:
            say(
                "Some of the groups that were left out have a high Pareto k, so those PSIS-LOO "
                "scores are unreliable."
            )
    if not table.converged.all():
        raise typer.Exit(NOT_CONVERGED)


def plan(
    context: typer.Context,
    quantity: Annotated[
        float, o.option(None, "The quantity that you expect in a sample, in the fit's units.", "Q")
    ],
    fit: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FIT.nc]",
            help="A saved fit of your assay. Without one, a typical assay is assumed.",
        ),
    ] = None,
    detection: Annotated[
        Number,
        o.option(
            "Goals",
            "Detect the sample in at least one well with this probability, such as 0.95.",
            "P",
        ),
    ] = None,
    precision: Annotated[
        Number,
        o.option("Goals", "Estimate the quantity to within this fraction, such as 0.25.", "X"),
    ] = None,
    fold_change: Annotated[
        Number, o.option("Goals", "Detect this fold change between two groups.", "X")
    ] = None,
    power: Annotated[
        Number, o.option("Goals", "The power to detect the fold change. Default: 0.8.", "P")
    ] = None,
    alpha: Annotated[
        Number,
        o.option(
            "Goals",
            "The significance level for the fold change, and the probability of missing the "
            "precision. Default: 0.05.",
            "P",
        ),
    ] = None,
    wells: Annotated[
        int | None,
        o.option("Goals", "The number of wells for each biological sample. Default: 3.", "N"),
    ] = None,
    sample_sd: Annotated[
        Number, o.option("Goals", "The SD of ln quantity between biological samples.", "SD")
    ] = None,
    efficiency: Annotated[
        Number,
        o.option(
            _ASSAY, "The amplification efficiency, where 1 is perfect doubling. Default: 0.95.", "E"
        ),
    ] = None,
    single_copy_ct: Annotated[
        Number,
        o.option(_ASSAY, "The Ct of a well that starts from one molecule. Default: 38.5.", "CT"),
    ] = None,
    dispersion: Annotated[Number, o.option(_ASSAY, *o.DISPERSION)] = None,
    ct_sd: Annotated[
        Number, o.option(_ASSAY, "The SD of Ct at high quantities. Default: 0.2.", "SD")
    ] = None,
    scale: Annotated[Number, o.option(_ASSAY, *o.SCALE)] = None,
    preparation_sd: Annotated[Number, o.option(_ASSAY, *o.PREPARATION_SD)] = None,
    cycles: Annotated[Number, o.option(_ASSAY, "The number of cycles. Default: 45.", "N")] = None,
    output: o.Table = None,
) -> None:
    """Calculate how many replicates are needed for a goal of detection, precision or power."""
    result = None if fit is None else pb.load(fit)
    path = output_file(output, "plan.csv")
    table = pb.plan(result, **o.stated(context.params | {"fit": None, "output": None}))
    save_table(table, path)
    print_table(table, exact=["value", "estimate"])
    if result is not None:
        finish(result)
