"""Many independent fits, on this machine or on a Dask cluster."""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pcrbayes.batches.folders import folder_names, plain_name
from pcrbayes.batches.manifests import Identity, JobResult, earlier_result, identify, manifest
from pcrbayes.batches.workers import Workers, call_on_node
from pcrbayes.design.options import (
    Section,
    check_choice,
    check_count,
    check_names,
    options_in,
    reference_names,
)
from pcrbayes.errors import InputError, InputWarning
from pcrbayes.inference.cores import available_cores
from pcrbayes.inference.fitting import fit
from pcrbayes.inference.waiting import when_done
from pcrbayes.io import read
from pcrbayes.io.atomic import check_folder, write_files
from pcrbayes.io.writer import csv_bytes, unguard
from pcrbayes.report.outputs import MANIFEST, contents, names_in, replace_outputs, rescue
from pcrbayes.results.storage import netcdf

_INDEXES = ("batch.csv", "summary.csv")
# A scheduler that was started just before the batch has this long to write its file.
_SCHEDULER_SECONDS = 120


def batch(
    sources: Any,
    output: str | PathLike[str],
    *,
    by: str = "file",
    processes: int | None = None,
    scheduler: str | PathLike[str] | None = None,
    client: Any = None,
    random_seed: int = 0,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Fit many files or targets separately, and write each fit's results to its own folder.

    Each fit is one job, and a job that fails does not stop the others. A job is skipped if its
    folder already holds a fit of the same wells with the same options and seed, so an interrupted
    batch can be resumed by running it again. Only the calling process reads and writes files, so a
    cluster needs no shared disk.

    Parameters
    ----------
    sources
        Paths or DataFrames that `pcrbayes.read` accepts.
    output
        The folder for the results. It gets a folder for each job, the returned table as
        ``batch.csv``, and the estimates of all samples as ``summary.csv``.
    by : {"file", "target"}
        Whether to make one job for each file or for each target. A target's job has its wells from
        all files, together with those of any `reference` and `control`.
    processes
        The number of fits to run at once on this machine. The default is one for each core.
    scheduler, client
        A Dask cluster to run on instead of this machine. `scheduler` is the scheduler's address, or
        the path of its scheduler file, which ends in ``.json``. `client` is a `distributed.Client`.
    random_seed
        The seed of every job. Each job gives the same result as `pcrbayes.fit` with this seed.
    progressbar
        Whether to print a line to stderr as each job finishes.
    **options
        Any options of `pcrbayes.fit`, which apply to every job.

    Returns
    -------
    DataFrame
        One row for each `job`, with its `status` (converged, not converged or failed), its
        `folder`, whether it was `resumed` from an earlier run, and any `message`.
    """
    check_choice("by", by, ["file", "target"])
    check_count("random_seed", random_seed, 0)
    if processes is not None:
        check_count("processes", processes)
    if sum(place is not None for place in (processes, scheduler, client)) > 1:
        raise InputError(
            "Give only one of processes, scheduler and client, because each says where to run the "
            "fits."
        )
    check_names(options)
    single = isinstance(sources, str | PathLike | pd.DataFrame)
    sources, output = [sources] if single else list(sources), Path(output)
    given = [*sources, options.get("layout")]
    inputs = [Path(one) for one in given if isinstance(one, str | PathLike)]
    check_folder(output, _INDEXES, inputs)
    reading = {name: options.pop(name) for name in options_in(Section.INPUT) if name in options}
    references = list(reference_names(options.get("reference")))
    if not isinstance(options.get("reference"), str | list | tuple | None):
        # An iterator is now spent, and a set has another order in each process.
        options["reference"] = references = sorted(references)
    jobs = _jobs(sources, by, reading, [*references, *reference_names(options.get("control"))])
    options["random_seed"] = int(random_seed)

    folders, rows, waiting = folder_names(jobs), {}, {}

    def record(job: str, outcome: JobResult, resumed: bool = False) -> None:
        folder = "" if outcome.status == "failed" else folders[job]
        rows[job] = job, outcome.status, folder, resumed, outcome.message
        if progressbar:
            state = f"{outcome.status}{', in an earlier run' * resumed}"
            print(f"[{len(rows)}/{len(jobs)}] {job!r}: {state}", file=sys.stderr)
        if outcome.status == "failed" and outcome.files:
            # At once, since a batch that is cut short writes no table to say where the draws are.
            print(f"{job!r}: {outcome.message}", file=sys.stderr)

    for job, wells in jobs.items():
        if isinstance(wells, InputError):
            record(job, JobResult("failed", str(wells)))
            continue
        folder, identity = output / folders[job], identify(wells, options)
        if plain_name(job) not in folders.values():
            _adopt(output / plain_name(job), folder, identity)
        if earlier := earlier_result(folder, identity):
            record(job, earlier, resumed=True)
            continue
        try:
            if os.path.lexists(folder):
                check_folder(folder, [*names_in(folder).values(), MANIFEST], inputs)
            waiting[job] = identity
        except InputError as error:
            record(job, _failure(error))
    with _runner(processes, scheduler, client) as submit:
        futures = {submit(_fit_job, jobs[job], options): job for job in waiting}
        for future in when_done(futures):
            job = futures.pop(future)
            record(job, _keep(future, output / folders[job], waiting[job]))

    columns = ["job", "status", "folder", "resumed", "message"]
    table = pd.DataFrame([rows[job] for job in jobs], columns=columns)
    indexes = map(csv_bytes, (table, _all_samples(table, output)))
    try:
        write_files({output / name: each for name, each in zip(_INDEXES, indexes, strict=True)})
    except OSError as error:
        advice = (
            f"Each finished job is in its folder in {output}, but {' and '.join(_INDEXES)} were "
            "not updated. Run the batch again to write them"
        )
        raise OSError(error.errno, f"{error.strerror}. {advice}", error.filename) from error
    return table


def _jobs(
    sources: list, by: str, reading: dict[str, Any], references: list[str]
) -> dict[str, pd.DataFrame | InputError]:
    """Return each job's wells by its name, or the reason that a file cannot be read."""
    names = [
        f"table {i}" if isinstance(one, pd.DataFrame) else str(one)
        for i, one in enumerate(sources, 1)
    ]
    if not names or len(set(names)) < len(names):
        raise InputError("A batch needs one or more files, each given once.")
    jobs: dict[str, pd.DataFrame | InputError] = {}
    for name, source in zip(names, sources, strict=True):
        try:
            jobs[name] = read(source, **reading)
        except InputError as error:
            jobs[name] = error
    tables = [wells for wells in jobs.values() if isinstance(wells, pd.DataFrame)]
    if by == "file" or not tables:
        return jobs
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # given above
        wells = read(tables)
    targets = [target for target in wells.target.unique() if target not in references]
    failed = {name: error for name, error in jobs.items() if isinstance(error, InputError)}
    return {name: wells[wells.target.isin([name, *references])] for name in targets} | failed


def _adopt(former: Path, folder: Path, identity: Identity) -> None:
    """Move a finished job from a name that not every system takes, which 0.1.0 could give it."""
    if not os.path.lexists(folder) and earlier_result(former, identity):
        with suppress(OSError):
            former.rename(folder)


@contextmanager
def _runner(
    processes: int | None, scheduler: str | PathLike[str] | None, client: Any
) -> Iterator[Callable[..., Future]]:
    """Yield the function that starts a call."""
    with ExitStack() as stack:
        if scheduler is not None:
            client = stack.enter_context(_connect(os.fspath(scheduler)))
        if client is not None:
            executor, call = client.get_executor(pure=False), call_on_node
            stack.callback(executor.shutdown, wait=False)
        else:
            executor, workers = ThreadPoolExecutor(processes or available_cores()), Workers()
            call = workers.call
            stack.callback(workers.close)
            stack.callback(executor.shutdown, wait=False, cancel_futures=True)
        yield partial(executor.submit, call)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask: install pcrbayes with its extra `dask`."
        ) from None
    if address.lower().endswith(".json"):
        address = _address_in(Path(address).expanduser())
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def _address_in(path: Path) -> str:
    """Read a scheduler file once it is written. Dask itself would wait for it for ever."""
    deadline = time.monotonic() + _SCHEDULER_SECONDS
    while True:
        try:
            return str(json.loads(path.read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError):
            if time.monotonic() >= deadline:
                raise InputError(
                    f"No Dask scheduler wrote its address to {path} within {_SCHEDULER_SECONDS} "
                    "seconds. Start the scheduler with that path as its --scheduler-file."
                ) from None
        time.sleep(0.2)


def _fit_job(wells: pd.DataFrame, options: dict[str, Any]) -> JobResult:
    options = {"cores": 1} | options
    try:
        with warnings.catch_warnings(action="ignore"):  # the outcome says what they would
            result = fit(wells, progressbar=False, **options)
    except Exception as error:
        return _failure(error)
    try:
        files = {name: bytes(content) for name, content in contents(result.analysis)}
        advice = " ".join(result.diagnostics().query("~passed").advice)
    except Exception as error:
        with suppress(Exception):
            return _failure(error)._replace(files={"fit.nc": bytes(netcdf(result.analysis))})
        return _failure(error)
    return JobResult("converged" if result.converged else "not converged", advice, files)


def _failure(error: BaseException) -> JobResult:
    known = isinstance(error, InputError | ChildProcessError)
    message = str(error) if known else f"{type(error).__name__}: {error}"
    if isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}."
    return JobResult("failed", " ".join([message, *getattr(error, "__notes__", [])]))


def _keep(future: Future, folder: Path, identity: Identity) -> JobResult:
    """Write a finished job's files with its manifest, or else rescue its draws."""
    try:
        outcome = future.result()
    except Exception as error:
        return _failure(error)
    if outcome.files is None:
        return outcome
    if outcome.status == "failed":
        saved = rescue(outcome.files["fit.nc"], folder)
        return outcome._replace(message=f"{outcome.message.removesuffix('.')}. {saved}")
    try:
        replace_outputs(folder, outcome.files | {MANIFEST: manifest(outcome, identity)})
    except Exception as error:
        return _failure(error)._replace(files=outcome.files)
    # The batch's tables now describe another run, and would outlive this one if it were cut short.
    with suppress(OSError):
        write_files({}, remove=[folder.parent / name for name in _INDEXES])
    return outcome


def _all_samples(table: pd.DataFrame, output: Path) -> pd.DataFrame:
    parsers: dict[str, Any] = dict.fromkeys(("target", "sample", "unit", "flags"), unguard)
    # Python's parser, because that of pandas 3.0 can change a last digit.
    numbers = "estimate", "lower", "upper", "standard_estimate"
    parsers |= dict.fromkeys(numbers, lambda cell: float(cell or "nan"))
    summaries = {
        row.job: pd.read_csv(output / row.folder / "summary.csv", converters=parsers)
        for row in table[table.status != "failed"].itertuples()
    }
    if not summaries:
        return pd.DataFrame(columns=["job"])
    return pd.concat(summaries, names=["job"]).reset_index("job")
