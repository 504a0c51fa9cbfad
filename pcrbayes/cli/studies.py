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
    "The paper's limits, with no file",
    "A fit's limits",
    "An assay, with no fit",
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
    """Estimate new samples from a saved calibration, at once and with no sampling."""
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
        typer.Argument(metavar="[FILE]...", help="A saved fit, or wells to fit first."),
    ] = None,
    output: o.Table = None,
    alpha: Annotated[float, o.option(None, "The share of wells that may miss.", "P")] = 0.05,
    fold: Annotated[float, o.option(None, "The error that the paper's LoQ allows.", "X")] = 2.0,
    replicates: Annotated[
        int | None, o.option(_FITTED, "Give limits for 1 to K wells.", "K")
    ] = None,
    cv: Annotated[Number, o.option(_FITTED, "The CV at the LoQ (0.35).", "X")] = None,
    efficiency: Annotated[Number, o.option(_PAPER, "Gain per cycle: 1 is doubling.", "E")] = None,
    percent: Annotated[Number, o.option(_PAPER, "Or the paper's 100 · rate / ln 2.", "X")] = None,
    rate: Annotated[Number, o.option(_PAPER, "Or the rate, ln(1 + E).", "R")] = None,
    threshold: Annotated[Number, o.option(_PAPER, "Molecules at Ct (2^35).", "X")] = None,
) -> None:
    """Limits of detection and quantification: a fit's, or with no file the paper's."""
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

    _refuse({**rates, "threshold": threshold}, "with a file, whose fit has its own")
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
            "Give a fit or a file of wells; or, for the paper's limits, one of --efficiency, "
            "--percent and --rate."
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
        list[Path], typer.Argument(metavar="FILE...", help="Wells to fit each way, or saved fits.")
    ],
    model: Annotated[
        list[str] | None,
        o.option(
            None,
            "A model to try; may be repeated. For Cts: noisy, normal, paper, fixed-start, "
            "dispersion-1, 2-phase, 3-phase, inhibition. For counts: scatter, binomial, paper. "
            "Join several with +, as in paper+2-phase. By default the usual ones.",
            "NAME",
        ),
    ] = None,
    leave_out: Annotated[
        str | None,
        o.option(None, "well, sample or a column. Wells, unless the formulas differ.", "WHAT"),
    ] = None,
    kfold: Annotated[
        int | None, o.option(None, "Refit on K folds, in place of PSIS-LOO.", "K")
    ] = None,
    output: o.Table = None,
) -> None:
    """Rank models of the same wells by how well they predict what is left out."""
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
    say("\nThe best comes first. An elpd_diff within twice its dse is no evidence either way.")
    if (table.bad_k > 0.05 * table.units).any():
        if table.left_out[0] == "well":
            say("Many wells have a bad Pareto k, so some scores are unsure. Check with --kfold 5.")
        else:
            say("Some of what was left out has a bad Pareto k, so those scores are unsure.")
    if not table.converged.all():
        raise typer.Exit(NOT_CONVERGED)


def plan(
    context: typer.Context,
    quantity: Annotated[float, o.option(None, "The quantity that you expect.", "Q")],
    fit: Annotated[
        Path | None,
        typer.Argument(metavar="[FIT.nc]", help="The assay's fit; else a typical assay."),
    ] = None,
    detection: Annotated[Number, o.option("Goals", "The chance of a positive well.", "P")] = None,
    precision: Annotated[Number, o.option("Goals", "A mean within this fraction.", "X")] = None,
    fold_change: Annotated[
        Number, o.option("Goals", "A change between groups to find.", "X")
    ] = None,
    power: Annotated[Number, o.option("Goals", "The chance of finding it (0.8).", "P")] = None,
    alpha: Annotated[Number, o.option("Goals", "The error rate allowed (0.05).", "P")] = None,
    wells: Annotated[
        int | None, o.option("Goals", "Wells for each biological sample (3).", "N")
    ] = None,
    sample_sd: Annotated[Number, o.option("Goals", "Biological SD of ln quantity.", "SD")] = None,
    efficiency: Annotated[Number, o.option(_ASSAY, "Gain per cycle (0.95).", "E")] = None,
    single_copy_ct: Annotated[Number, o.option(_ASSAY, "Ct of one molecule (38.5).", "CT")] = None,
    dispersion: Annotated[Number, o.option(_ASSAY, "Variance of one's yield (0.26).", "X")] = None,
    ct_sd: Annotated[Number, o.option(_ASSAY, "SD of Ct at high quantities (0.2).", "SD")] = None,
    scale: Annotated[Number, o.option(_ASSAY, "Molecules per unit (1).", "X")] = None,
    preparation_sd: Annotated[Number, o.option(_ASSAY, "A tube's error (0.05).", "SD")] = None,
    cycles: Annotated[Number, o.option(_ASSAY, "Cycles run (45).", "N")] = None,
    output: o.Table = None,
) -> None:
    """The replicates needed for a chance of detection, a precision or a fold change."""
    result = None if fit is None else pb.load(fit)
    path = output_file(output, "plan.csv")
    table = pb.plan(result, **o.stated(context.params | {"fit": None, "output": None}))
    save_table(table, path)
    print_table(table, exact=["value", "estimate"])
    if result is not None:
        finish(result)
