"""Remember the slow stages of computing a wells table, so that an edit repeats few of them."""

from collections.abc import Callable, Hashable
from typing import Any


class Memo:
    """Keeps what was asked for since the last `sweep` but one, and so serves one step of undo."""

    def __init__(self) -> None:
        self._recent: dict[Hashable, Any] = {}
        self._earlier: dict[Hashable, Any] = {}

    def get[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._recent:
            self._recent[key] = self._earlier[key] if key in self._earlier else compute()
        return self._recent[key]

    def sweep(self) -> None:
        self._recent, self._earlier = {}, self._recent
