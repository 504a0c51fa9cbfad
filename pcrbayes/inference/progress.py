"""What a fit is doing, and how long that will take, on stderr."""

from collections.abc import Callable
from threading import Lock
from time import monotonic
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, ProgressColumn, Task, TextColumn
from rich.progress import Progress as Bars
from rich.text import Text


class _TimeLeft(ProgressColumn):
    def render(self, task: Task) -> Text:
        left = (
            task.fields["expected"] - (task.elapsed or 0)
            if task.fields["expected"]
            else task.time_remaining
        )
        return Text("" if left is None else f"about {max(left, 1):.0f} s left")


class Progress:
    """A bar for the present stage, in a terminal or a notebook; otherwise a line for each stage.

    Once it is `stopped`, as by an interrupt, so are the samplers of every thread. If `shown` is a
    function, it is told the stage and the share that is done, and nothing is printed.
    """

    def __init__(self, shown: bool | Callable[[str, float | None], None]) -> None:
        self.tell: Callable[..., None] = shown if callable(shown) else lambda *_: None
        shown = not callable(shown) and shown
        self.console = Console(stderr=True, quiet=not shown, highlight=False, markup=False)
        self.live = shown and (self.console.is_terminal or self.console.is_jupyter)
        columns = TextColumn("{task.description}"), BarColumn(), _TimeLeft()
        self.bars = Bars(*columns, console=self.console, transient=True, disable=not self.live)
        self.task, self.lock, self.stopped = self.bars.add_task("", expected=0), Lock(), False
        self.spoke, self.booked = monotonic(), 0.0

    def __enter__(self) -> Self:
        if self.live:
            self.bars.start()
        return self

    def __exit__(self, *_: Any) -> None:
        if self.live:
            self.bars.stop()

    def say(self, message: str) -> None:
        self.spoke = monotonic()
        self.console.print(message, soft_wrap=True)

    def stage(self, name: str, total: float | None = None, expected: float = 0) -> None:
        """Begin a stage that has `total` steps, or else is `expected` to take some seconds."""
        self.bars.remove_task(self.task)
        self.task, self.booked = self.bars.add_task(name, total=total, expected=expected), 0.0
        self.tell(name, None)
        if not self.live:
            self.say(f"{name} (about {expected:.0f} s)" if expected else name)

    def chains(self, steps: int) -> Callable[[list], None]:
        """Return nutpie's callback for a run. Runs beyond those foreseen lengthen the stage."""
        with self.lock:
            self.booked += steps
            task, done = self.bars.tasks[0], 0
            self.bars.update(self.task, total=max(task.total or 0, self.booked))

        def report(chains: list) -> None:
            nonlocal done
            before, done = done, sum(chain.finished_draws for chain in chains)
            self.bars.advance(task.id, done - before)
            self.tell(task.description, task.percentage / 100)
            if not self.live and monotonic() > self.spoke + 20 and task.time_remaining:
                self.say(f"{task.description}: about {task.time_remaining:.0f} s left")

        return report
