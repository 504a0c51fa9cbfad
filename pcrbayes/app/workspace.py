"""All that the user has given and been given. It is the server's, and so outlasts a reload."""

import asyncio
import warnings
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from shiny import reactive

import pcrbayes as pb
from pcrbayes.app import choices
from pcrbayes.app.layout import Layout
from pcrbayes.app.worker import Outcome, Worker
from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io import read
from pcrbayes.io.files import Upload, upload
from pcrbayes.io.headers import headings_in
from pcrbayes.io.writer import csv_bytes

MOST_BYTES = 200_000_000


class Reading(NamedTuple):
    """The wells, or else an `error`; and the `headings` from which columns can be picked."""

    wells: pd.DataFrame | None = None
    error: str = ""
    warnings: str = ""
    headings: tuple[str, ...] = ()


class Result(NamedTuple):
    """`layout` is the file that the `command` names. `number` counts the results."""

    outcome: Outcome
    command: str = ""
    layout: bytes = b""
    number: int = 0


class Workspace:
    """Plain attributes hold the state. The `changed` values tell every open page what to redraw."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.worker = folder, Worker(folder / "progress")
        self._reader, self._tasks = ThreadPoolExecutor(1), set[asyncio.Task]()
        self._latest: asyncio.Task | None = None
        topics = (
            "files",
            "base",
            "layout",
            "wells",
            "facts",
            "calibration",
            "answers",
            "job",
            "result",
        )
        self.changed = {topic: reactive.value(object()) for topic in topics}
        self.running, self.cancelled = False, False
        self._empty()

    def _empty(self) -> None:
        self.files: list[Upload] = []
        self.answers: dict[str, Any] = {}
        self.base = self.current = Reading()
        self.facts: choices.Facts | None = None
        self.layout, self.reading, self._stale = Layout(), False, False
        self.calibration: str | None = None
        self.result = Result(Outcome({}))

    def tell(self, *topics: str) -> None:
        """Have the pages redraw. From outside a reactive effect, use `_announce`."""
        for topic in topics:
            self.changed[topic].set(object())

    def watch(self, *topics: str) -> None:
        for topic in topics:
            self.changed[topic].get()

    async def _announce(self, *topics: str) -> None:
        async with reactive.lock():
            self.tell(*topics)
            await reactive.flush()

    def _begin(self, work: Coroutine) -> asyncio.Task:
        """Run something apart from the session that asked for it, which may end first."""
        task = asyncio.create_task(work, context=Context())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def start_again(self) -> None:
        self.cancel()
        if self._latest:
            self._latest.cancel()
        self._empty()
        self.tell(*self.changed)

    async def take(self, kind: str, file: Upload, more: bool = False) -> None:
        """Take a file of results, of which `more` may follow; a layout; or a calibration."""
        if kind == "layout":
            laid = await self._read(file)
            if laid.wells is None:
                raise InputError(laid.error)
            self.layout.adopt(laid.wells)
            self.reread()
        elif kind == "calibration":
            await asyncio.to_thread(self._keep_calibration, file)
        else:
            self.files = [*(old for old in self.files if old.name != file.name), file]
            if more:
                return
            self.reread(files=True)
        await self._announce("files", "layout", "calibration")

    def _keep_calibration(self, file: Upload) -> None:
        (path := self.folder / "candidate.nc").write_bytes(file.content)
        try:
            pb.load(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), file.name)) from None
        path.replace(self.folder / "calibration.nc")
        self.calibration = file.name

    def take_demo(self) -> None:
        wells = pb.simulate(random_seed=1).drop(columns="plate")
        self.files = [upload("demo.csv", csv_bytes(wells))]
        self.reread(files=True)

    def reread(self, files: bool = False) -> None:
        """Read the wells again, after a change to the layout or else to the files."""
        self._stale, self.reading = self._stale or files, True
        if self._latest:
            self._latest.cancel()
        self._latest = self._begin(self._reread())

    async def _reread(self) -> None:
        topics = ["wells", "files"]
        if self._stale:
            self.base = await self._read(None) if self.files else Reading()
            self._stale = False
            if self.base.wells is not None:
                self.layout.rebase(self.base.wells)
            self._begin(self._announce("base"))
        laid_out = self.layout and self.base.wells is not None
        self.current = (
            await self._read(upload("layout.csv", self.layout.csv())) if laid_out else self.base
        )
        facts = None if self.current.wells is None else choices.Facts.of(self.current.wells)
        topics += ["facts"] * (facts != self.facts)
        self.facts, self.reading = facts, False
        self._begin(self._announce(*topics))

    async def _read(self, layout: Upload | None) -> Reading:
        arguments = list(self.files), layout, choices.read_options(self.answers)
        return await asyncio.wrap_future(self._reader.submit(_read, *arguments))

    def request(self) -> tuple[dict[str, Any], str, bytes]:
        """Return the options of the fit that is now asked for, its command and its layout."""
        assert self.facts is not None
        calibration = self._calibration()
        options = {} if calibration else choices.fit_options(self.answers, self.facts)
        flags = ({"layout": "layout.csv"} if self.layout else {}) | choices.read_options(
            self.answers
        )
        command = choices.command([file.name for file in self.files], flags | options, calibration)
        return options, command, self.layout.csv() if self.layout else b""

    def _calibration(self) -> str | None:
        wanted = self.facts and self.facts.kind == "qpcr" and not self.facts.has_standards
        return self.calibration if wanted and self.answers.get("question") != "change" else None

    def fit(self) -> None:
        if not self.running:
            self.running, self.cancelled = True, False
            self._begin(self._fit())
            self.tell("job")

    def cancel(self) -> None:
        self.cancelled = True
        self.worker.cancel()

    async def _fit(self) -> None:
        try:
            while self._latest and not self._latest.done():
                await asyncio.wait([self._latest])
            if self.current.wells is None:
                raise InputError(self.current.error or "There are no wells to fit.")
            options, command, layout = self.request()
            if (outcome := await self._outcome(self.current.wells, options)).error:
                raise InputError(outcome.error)
            self.result = Result(outcome, command, layout, self.result.number + 1)
        except InputError as error:
            # An earlier result stays.
            self.result = self.result._replace(
                outcome=self.result.outcome._replace(error=str(error))
            )
        finally:
            self.running = False
            await self._announce("job", "result")

    async def _outcome(self, wells: pd.DataFrame, options: dict[str, Any]) -> Outcome:
        stopped = Outcome({}, error="The fit was cancelled.")
        if self.cancelled:
            return stopped
        saved = self.folder / "calibration.nc" if self._calibration() else None
        job = asyncio.wrap_future(self.worker.submit(wells, options, saved))
        while not (await asyncio.wait([job], timeout=0.4))[0]:
            await self._announce("job")
        if job.cancelled():
            return stopped
        if job.exception() is None:
            return job.result()
        self.worker.start()
        message = f"The fit stopped. {job.exception()} Your layout is kept: press Fit to try again."
        return stopped if self.cancelled else Outcome({}, error=message)

    def downloads(self) -> dict[str, bytes]:
        """Return the results, with whatever their command needs that the user does not have."""
        result = self.result
        given = {"layout.csv": result.layout, "command.txt": result.command.encode()}
        given |= {file.name: file.content for file in self.files if file.name == "demo.csv"}
        return result.outcome.files | {name: each for name, each in given.items() if each}


def _read(files: list[Upload], layout: Upload | None, options: dict[str, Any]) -> Reading:
    headings = () if layout else headings_in(files[0])
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        try:
            wells = read(files, layout=layout, **options)
        except InputError as error:
            return Reading(error=str(error), headings=headings)
        except Exception as error:  # which must not leave the page waiting
            return Reading(error=f"Reading failed: {type(error).__name__}: {error}")
    return Reading(wells, "", "\n".join(str(each.message) for each in caught), headings)
