"""A second process that writes the figures' files, while the first goes on with the report."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from pcrbayes.batches.workers import Workers
from pcrbayes.inference.cores import available_cores
from pcrbayes.report.figure_files import Saver, files_of, in_this_process


@contextmanager
def figure_saver(cores: int | None) -> Iterator[Saver]:
    """Start the process, if there is a core for it. It imports its modules during the fit."""
    if (cores or available_cores()) < 2:
        yield in_this_process
        return
    workers, thread = Workers(), ThreadPoolExecutor(1)

    def save(figure: Any, name: str) -> Callable[[], dict[str, bytes]]:
        future = thread.submit(workers.call, files_of, figure, name)
        # This process takes over a figure that the other has not begun, or has failed to write.
        return lambda: (
            files_of(figure, name) if future.cancel() or future.exception() else future.result()
        )

    try:
        thread.submit(workers.call, _warm_up)
        yield save
    finally:
        workers.kill()
        thread.shutdown(cancel_futures=True)
        workers.close()


def _warm_up() -> None:
    from pcrbayes.report.plots.canvas import axes

    files_of(axes(None).figure, "empty")
