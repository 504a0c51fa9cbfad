"""Waits for other threads that Ctrl+C can interrupt.

On Windows, Python acts on Ctrl+C only when a wait ends, so every wait here has a short time-out.
"""

from collections.abc import Collection, Iterator
from concurrent.futures import Future, wait
from contextlib import suppress
from queue import Empty, SimpleQueue

_SECONDS = 0.2


def result_of[T](future: Future[T]) -> T:
    """Return a future's result when it has one."""
    while not future.done():
        wait([future], timeout=_SECONDS)
    return future.result()


def when_done(futures: Collection[Future]) -> Iterator[Future]:
    """Yield futures as they finish, as `concurrent.futures.as_completed` does."""
    finished: SimpleQueue[Future] = SimpleQueue()
    left = len(futures)
    for future in futures:
        future.add_done_callback(finished.put)
    while left:
        with suppress(Empty):
            yield finished.get(timeout=_SECONDS)
            left -= 1
