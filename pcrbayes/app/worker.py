"""The process that fits. It imports and compiles as soon as it starts, and can be killed."""

import gc
import json
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import pcrbayes as pb
from pcrbayes.app.result import Result
from pcrbayes.app.wording import on_screen
from pcrbayes.batches.workers import Workers
from pcrbayes.errors import ConvergenceWarning, InputError, InputWarning
from pcrbayes.project.opening import load_fit
from pcrbayes.project.state import File
from pcrbayes.project.study import Request


class Worker:
    """Runs one job at a time. `notes` is a file in which the process says how far it is."""

    def __init__(self, notes: Path) -> None:
        self.notes, self.processes, self.queue = notes, Workers(), ThreadPoolExecutor(1)
        self.job: Future[Result | str] = Future()
        self.told: tuple[Any, ...] = "Getting ready", None

    def start(self) -> None:
        self.warming = self.queue.submit(self.processes.call, _warm_up, self.notes)

    def submit(self, work: Request | File) -> Future[Result | str]:
        if self.warming.done():
            self.notes.unlink(missing_ok=True)
        self.told = "Starting", None
        self.job = self.queue.submit(self.processes.call, run, work, self.notes)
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
    run(Request(pb.simulate(2, random_seed=0), {"draws": 20, "random_seed": 0}), notes)
    gc.freeze()


def run(work: Request | File, notes: Path) -> Result | str:
    """Return the files that the command writes for a request or a saved fit, or else the error."""
    from pcrbayes.report.outputs import contents

    def tell(stage: str, share: float | None = None) -> None:
        with suppress(OSError):  # of one length, so that two threads cannot garble it
            notes.write_text(json.dumps([stage, share]).ljust(80), encoding="utf-8")

    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            if isinstance(work, File):
                fit = load_fit(work)
                if not fit.converged:
                    message = "This fit did NOT CONVERGE. Do not use its numbers."
                    warnings.warn(message, ConvergenceWarning, stacklevel=1)
            else:
                tell("Building the model")
                fit = pb.fit(work.wells, progressbar=tell, **work.keywords())
                # The report is read on the page, so its notes name the page's controls too.
                attrs = fit.analysis.design.wells.attrs
                for name in attrs.keys() & {"notes", "warnings"}:
                    attrs[name] = [on_screen(note) for note in attrs[name]]
            tell("Writing the report")
            files = {name: bytes(content) for name, content in contents(fit.analysis)}
        except InputError as error:
            return str(error)
        except Exception as error:
            return f"The fit failed: {type(error).__name__}: {error}"
    ours = (w for w in caught if issubclass(w.category, InputWarning | ConvergenceWarning))
    return Result(files, warnings=tuple(dict.fromkeys(str(w.message) for w in ours)))
