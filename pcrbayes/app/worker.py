"""The process that fits. It imports and compiles as soon as it starts, and can be killed."""

import gc
import json
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import pcrbayes as pb
from pcrbayes.batches.workers import Workers
from pcrbayes.errors import ConvergenceWarning, InputError, InputWarning
from pcrbayes.io.writer import csv_bytes


class Outcome(NamedTuple):
    """The files that the command would write, or else an `error`. New samples have a `table`."""

    files: dict[str, bytes]
    warnings: tuple[str, ...] = ()
    error: str = ""
    table: pd.DataFrame | None = None


class Worker:
    """Runs one job at a time. `notes` is a file in which the process says how far it is."""

    def __init__(self, notes: Path) -> None:
        self.notes, self.processes, self.queue = notes, Workers(), ThreadPoolExecutor(1)
        self.job: Future[Outcome] = Future()
        self.told: tuple[Any, ...] = "Getting ready", None

    def start(self) -> None:
        self.warming = self.queue.submit(self.processes.call, _warm_up, self.notes)

    def submit(
        self, wells: pd.DataFrame, options: dict, calibration: Path | None
    ) -> Future[Outcome]:
        if self.warming.done():
            self.notes.unlink(missing_ok=True)
        arguments, self.told = (wells, options, calibration, self.notes), ("Starting", None)
        self.job = self.queue.submit(self.processes.call, _run, *arguments)
        return self.job

    def cancel(self) -> None:
        """A job that still waits for the process to be ready need not cost it its compiling."""
        if not self.job.cancel() and not self.job.done():
            self.processes.kill()

    def progress(self) -> tuple[Any, ...]:
        """Return the stage, and the share of it that is done."""
        with suppress(OSError, ValueError):  # as when the file is being written
            self.told = tuple(json.loads(self.notes.read_bytes()))
        if self.told[0].startswith("Compiling"):
            return f"{self.told[0]}: about half a minute", None
        return self.told if self.warming.done() else ("Getting ready", None)

    def close(self) -> None:
        self.queue.shutdown(wait=False, cancel_futures=True)
        self.processes.close()


def _warm_up(notes: Path) -> None:
    gc.set_threshold(2_000_000)
    _run(pb.simulate(2, random_seed=0), {"draws": 20, "random_seed": 0}, None, notes)
    gc.freeze()


def _run(
    wells: pd.DataFrame, options: dict[str, Any], calibration: Path | None, notes: Path
) -> Outcome:
    from pcrbayes.report.outputs import contents

    def tell(stage: str, share: float | None = None) -> None:
        with suppress(OSError):  # of one length, so that two threads cannot garble it
            notes.write_text(json.dumps([stage, share]).ljust(80), encoding="utf-8")

    tell("Building the model")
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            if calibration is not None:
                table = (saved := pb.load(calibration)).quantify(wells)
                if not saved.converged:
                    message = "The calibration did NOT CONVERGE. Do not use these numbers."
                    warnings.warn(message, ConvergenceWarning, stacklevel=1)
                outcome = Outcome({"summary.csv": csv_bytes(table)}, table=table)
            else:
                fit = pb.fit(wells, progressbar=tell, **options)
                tell("Writing the report")
                outcome = Outcome({name: bytes(each) for name, each in contents(fit.analysis)})
        except InputError as error:
            outcome = Outcome({}, error=str(error))
        except Exception as error:
            outcome = Outcome({}, error=f"The fit failed: {type(error).__name__}: {error}")
    ours = (w for w in caught if issubclass(w.category, InputWarning | ConvergenceWarning))
    return outcome._replace(warnings=tuple(dict.fromkeys(str(w.message) for w in ours)))
