"""Numba's files of compiled code, made safe against damage and against a full disk.

Numba unpickles those files unchecked. One that was cut short then raises an error at every use,
and one with other damage is run as machine code. Here either counts as absent, so the function is
compiled again and its file is replaced. The checksum follows the pickle, where an unchanged numba
ignores it, because PyTensor's cache is shared with the user's other work.
"""

import functools
import hashlib
import io
import logging
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from numba.core import caching

_MARK = b"sha256"
_DIGEST_BYTES = hashlib.sha256().digest_size


class _Entry(NamedTuple):
    """Compiled code, with the signature and processor that it is for."""

    key: Any
    data: Any


class _CheckedFiles(caching.IndexDataCacheFile):
    """The index of one function's compiled versions, and the file of each."""

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        # Two processes that save at once can give one file name to different versions.
        return entry.data if entry and entry.key in (None, key) else None

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # The code is in memory, and only a later run will miss the file.
            super().save(key, _Entry(key, data))

    def _dump(self, item: Any) -> bytes:
        if not isinstance(item, _Entry):
            return super()._dump(item)
        content = super()._dump(item.data) + super()._dump(item.key)
        return content + _MARK + hashlib.sha256(content).digest()

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except OSError:
            return {}
        except Exception:  # A damaged pickle can raise any kind.
            _report_damage()
            return {}

    def _load_data(self, name: str) -> _Entry | None:
        try:
            return _entry(Path(self._data_path(name)).read_bytes())
        except OSError:
            return None
        except Exception:
            _report_damage()
            return None


def _entry(stored: bytes) -> _Entry:
    body, digest = stored[:-_DIGEST_BYTES], stored[-_DIGEST_BYTES:]
    checked = body.endswith(_MARK)
    if checked and hashlib.sha256(body.removesuffix(_MARK)).digest() != digest:
        raise pickle.UnpicklingError("the checksum differs")
    stream = io.BytesIO(stored)
    data = pickle.load(stream)
    # Only a file from an unchanged numba has no checksum, and that ends with its pickle.
    if not checked and stream.read(1):
        raise pickle.UnpicklingError("the checksum is missing")
    return _Entry(pickle.load(stream) if checked else None, data)


@functools.cache
def _report_damage() -> None:
    # Not a warning, which a filter could turn into an error after sampling.
    logging.getLogger("pcrbayes").warning(
        "A file in the cache of compiled code was damaged, so that code is being compiled again. "
        "The results are not affected."
    )


def install() -> None:
    """Check the files of every function that is cached from now on, PyTensor's among them."""
    caching.IndexDataCacheFile = _CheckedFiles
