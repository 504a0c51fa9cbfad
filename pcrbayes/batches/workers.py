"""Calls made in other processes, so that one that crashes takes no other with it.

`multiprocessing` would run the caller's script again in each process, and would give up on every
call when one process died.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle


class Workers:
    """Processes that outlive their calls, since importing PyMC takes as long as a small fit."""

    def __init__(self) -> None:
        self.all: list[subprocess.Popen] = []
        self.idle: list[subprocess.Popen] = []

    def call[T](self, function: Callable[..., T], *arguments: Any) -> T:
        """Return the result of `function`, which must raise nothing. Threads may call at once."""
        try:
            process = self.idle.pop()
        except IndexError:
            command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
            self.all.append(process)
        assert process.stdin and process.stdout
        try:
            process.stdin.write(cloudpickle.dumps((function, arguments)))
            process.stdin.flush()
            result = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            process.kill()
            raise ChildProcessError(
                f"Its process died (exit status {process.wait()}), perhaps for lack of memory."
            ) from None
        self.idle.append(process)
        return result

    def kill(self) -> None:
        """End every call that is under way, which then raises."""
        for process in self.all:
            process.kill()

    def close(self) -> None:
        for process in self.all:
            with suppress(OSError), process:
                process.kill()


_ON_THIS_NODE = Workers()


def call_on_node[T](function: Callable[..., T], *arguments: Any) -> T:
    """For a cluster's worker, whose processes end when it does."""
    return _ON_THIS_NODE.call(function, *arguments)


def _serve() -> None:
    with os.fdopen(os.dup(1), "wb") as answers, suppress(EOFError, OSError, KeyboardInterrupt):
        os.dup2(2, 1)  # so that nothing printed can garble an answer
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            pickle.dump(function(*arguments), answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
