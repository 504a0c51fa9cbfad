"""Between the open tabs and the workspace: one action at a time, and every tab told of it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context
from dataclasses import dataclass
from typing import Any

from pcrbayes.app.actions.dropping import Choice, NameTaken
from pcrbayes.app.result import Result
from pcrbayes.app.views.screen import screen
from pcrbayes.app.wording import on_screen
from pcrbayes.app.worker import Worker
from pcrbayes.app.workspace import ACTIONS, Task, Workspace, checked_arguments
from pcrbayes.errors import InputError
from pcrbayes.project.state import File

_OF_THE_WORKSPACE = ("undo", "redo", "new_project", "open_demo", "open_project", "delete_project")
_SECONDS_BETWEEN_REPORTS = 0.4
_CANCELLED = "The fit was cancelled."

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Tab:
    """An open page. `others` is the workspace's revision after the last change by another tab."""

    send: Callable[[str, dict[str, Any]], Awaitable[None]]
    plate: str = ""
    others: int = 0


class Hub:
    def __init__(self, space: Workspace, worker: Worker) -> None:
        self.space, self.worker = space, worker
        self.tabs: set[Tab] = set()
        # The files of one drop, which are uploaded one by one before they are taken together.
        self.uploads: tuple[str, list[File]] = "", []
        self.task: Task | None = None
        self._launched: Task | None = None
        self._cancelled = False
        self._thread, self._background = ThreadPoolExecutor(1), set[asyncio.Task]()

    async def call[T](self, function: Callable[..., T], *arguments: Any) -> T:
        """Run a function in the one thread that may touch the workspace."""
        return await asyncio.wrap_future(self._thread.submit(function, *arguments))

    def begin(self, work: Coroutine) -> None:
        """Run something apart from the session that asked for it, which may end first."""
        task = asyncio.create_task(work, context=Context())
        self._background.add(task)
        task.add_done_callback(self._background.discard)

    async def receive(self, tab: Tab, message: dict[str, Any]) -> None:
        """Do what a tab asks, and send it the reply together with what it should now show."""
        reply = await self.call(self._answer, tab, message)
        self._launch()
        await self.show(tab, reply)
        if message.get("name") != "show":
            for other in self.tabs - {tab}:
                await self.show(other)

    async def show(self, tab: Tab, reply: dict[str, Any] | None = None) -> None:
        try:
            drawn = await self.call(lambda: screen(self.space, tab.plate, self.task is not None))
        except Exception as error:  # which must not leave an earlier state looking current
            logger.exception("The page could not be drawn.")
            return await tab.send("broken", {"cause": f"{type(error).__name__}: {error}"})
        tab.plate = drawn["plate"]["name"] if drawn["plate"] else tab.plate
        await tab.send("screen", drawn | {"reply": reply})

    def _answer(self, tab: Tab, message: dict[str, Any]) -> dict[str, Any]:
        space, revision, opened = self.space, self.space.revision, self.space.opened
        try:
            name, arguments = message["name"], message["arguments"]
            if name not in ("show", "cancel") and message["seen"] < tab.others:
                raise InputError(
                    "The project was changed in another tab, so nothing was done. Look at it as it "
                    "is now, and try again."
                )
            reply: dict[str, Any] = {"notices": self._do(tab, name, arguments)}
        except InputError as error:
            reply = {"error": on_screen(str(error))}
        except NameTaken as taken:
            reply = {"taken": taken.names, "edited_wells": taken.edited_wells}
        except Exception as error:  # which must not leave the page waiting
            logger.exception("An action on the page failed.")
            reply = {"error": f"That failed ({type(error).__name__}: {error})."}
        if space.revision != revision:
            for other in self.tabs - {tab}:
                other.others = space.revision
        if space.opened != opened and self.task:
            self._cancel()
        if space.waiting and not self.task:
            self._start(space.waiting)
        return reply

    def _do(self, tab: Tab, name: str, arguments: dict[str, Any]) -> list[str]:
        if name in ACTIONS:
            return [on_screen(notice) for notice in self.space.act(name, **arguments)]
        own: dict[str, Callable] = {x: getattr(self.space, x) for x in _OF_THE_WORKSPACE}
        own |= {
            "drop": self._drop,
            "fit": self._fit,
            "report": self._report,
            "cancel": self._cancel,
        }
        if name == "show":
            tab.plate = str(arguments.get("plate") or "")
            return []
        return own[name](**checked_arguments(own[name], arguments)) or []

    def _drop(self, drop: str, files: int, choice: Choice | None, plate: str) -> list[str]:
        if self.uploads[0] != drop or len(self.uploads[1]) != files:
            raise InputError("Not all of the files arrived, so none was taken. Drop them again.")
        notices = self.space.drop(self.uploads[1], choice, plate)
        self.uploads = "", []
        return notices

    def _fit(self) -> None:
        self._start(self.space.fit_task())

    def _report(self, file: str) -> None:
        self._start(self.space.report_task(file))

    def _start(self, task: Task) -> None:
        if self.task:
            raise InputError("A fit is running. Wait for it, or cancel it.")
        self.task, self._cancelled, self.space.waiting = task, False, None

    def _cancel(self) -> None:
        self._cancelled = True
        self.worker.cancel()

    def _launch(self) -> None:
        """Hand the worker the task that is waiting for it, if it has not had that yet."""
        if self.task is not None and self.task is not self._launched:
            self._launched = self.task
            self.begin(self._work(self.task))

    async def _work(self, task: Task) -> None:
        await self.call(self._finish, task, await self._outcome(task))
        self._launch()
        for tab in list(self.tabs):
            await self.show(tab)

    def _finish(self, task: Task, outcome: Result | str) -> None:
        self.task = None
        self.space.finish(task, outcome)
        if self.space.waiting:
            self._start(self.space.waiting)

    async def _outcome(self, task: Task) -> Result | str:
        work = task.request or task.saved
        if self._cancelled or work is None:
            return _CANCELLED
        job = asyncio.wrap_future(self.worker.submit(work))
        while not (await asyncio.wait([job], timeout=_SECONDS_BETWEEN_REPORTS))[0]:
            stage, share = self.worker.progress()
            for tab in list(self.tabs):
                await tab.send("progress", {"stage": stage, "share": share})
        if job.cancelled():
            return _CANCELLED
        if job.exception() is None:
            return job.result()
        self.worker.start()
        stopped = (
            f"The fit stopped. {job.exception()} Your project is kept: press Fit to try again."
        )
        return _CANCELLED if self._cancelled else stopped
