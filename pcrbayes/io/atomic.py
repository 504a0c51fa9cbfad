"""Writing that leaves earlier files whole if it fails or is interrupted."""

import errno
import os
import re
import secrets
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from pcrbayes.errors import InputError

if sys.platform != "win32":
    import fcntl

type Content = bytes | memoryview

# A new file that is being written, or an old one that was set aside. Version 0.2.0 had no tag.
_TEMPORARY = re.compile(r"\.(?P<name>.+?)(?P<ours>\.pcrbayes)?\.[0-9a-f]{8}\.(?P<ending>part|old)")
_NAME_LENGTH = 50
# On a disk without locks, a file that has not changed for this long is no longer being written.
_STALE_SECONDS = 3600


def write_files(contents: Mapping[Path, Content], remove: Iterable[Path] = ()) -> None:
    """Write these files and remove those, or else change nothing.

    Every file is on the disk before any is moved, and every old one is set aside before a new one
    takes its place. So even a process that is killed leaves no old file beside a new one. The
    hidden files that it does leave are removed by the next write to that folder.
    """
    remove = list(remove)
    _discard(part for part in _left_over([*contents, *remove], "part") if _is_abandoned(part))
    staged = {path: _beside(path, "part") for path in contents}
    old = [path for path in [*remove, *reversed(staged)] if os.path.lexists(path)]
    aside: dict[Path, Path] = {}
    placed: list[Path] = []
    held = ExitStack()
    try:
        for path, content in contents.items():
            file = held.enter_context(staged[path].open("wb"))
            with suppress(OSError):
                _lock(file)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if sys.platform == "win32":  # It cannot move a file that is open.
            held.close()
        for path in old:
            _check_replaceable(path)
        # One file needs no way back, and is replaced without ever being absent.
        several = len({*old, *staged}) > 1 or not staged
        # Each move is noted before it is made, since an interrupt can come between the two.
        for path in old if several else ():
            aside[path] = _beside(path, "old")
            path.replace(aside[path])
        for path, temporary in staged.items():
            placed += [path] * several
            temporary.replace(path)
    except BaseException as error:
        left = _undo(placed, aside)
        if isinstance(error, OSError):
            raise OSError(error.errno, f"{error.strerror or error}{left}", str(path)) from error
        raise
    finally:
        with suppress(OSError):  # On a full disk, closing fails as writing did.
            held.close()
        _discard(staged.values())
    # After a kill, these were the only copies of the files that have now been replaced.
    _discard([*aside.values(), *_left_over([*contents, *remove], "old")])


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(f".{path.name[:_NAME_LENGTH]}.pcrbayes.{secrets.token_hex(4)}.{ending}")


def _left_over(paths: list[Path], ending: str) -> Iterator[Path]:
    """Yield the hidden files of other writes to these paths, and unfinished files beside them."""
    names = {(path.parent, path.name[:_NAME_LENGTH]) for path in paths}
    for folder in {folder for folder, _ in names}:
        with suppress(OSError):
            for match in filter(None, map(_TEMPORARY.fullmatch, os.listdir(folder))):
                unfinished = match["ours"] and ending == "part"
                if match["ending"] == ending and (unfinished or (folder, match["name"]) in names):
                    yield folder / match[0]


def _lock(file: BinaryIO) -> None:
    """Mark a file as in use until it is closed. On Windows, an open file cannot be removed."""
    if sys.platform != "win32":
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_abandoned(path: Path) -> bool:
    try:
        with path.open("r+b") as file:
            _lock(file)
    except BlockingIOError:
        return False
    except OSError:
        with suppress(OSError):
            return time.time() - path.stat().st_mtime > _STALE_SECONDS
    return True


def _discard(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


def _check_replaceable(path: Path) -> None:
    if path.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    # This changes nothing, but Windows refuses it while another program holds the file.
    path.replace(path)


def _undo(placed: list[Path], aside: dict[Path, Path]) -> str:
    """Put the old files back, and name any that cannot be."""
    _discard(placed)
    if not any(map(os.path.lexists, placed)):
        for path, kept in aside.items():
            with suppress(OSError):
                kept.replace(path)
    left = [str(kept) for kept in aside.values() if os.path.lexists(kept)]
    return f". Earlier files could not be put back, and are now {', '.join(left)}" if left else ""


def check_folder(folder: Path, names: Iterable[str] = (), inputs: Iterable[Path] = ()) -> None:
    """Make the folder if need be, and check that these files can be written and spare `inputs`."""
    # Not a `tempfile.TemporaryFile`, which on Windows tries a read-only folder for ever.
    probe = _beside(folder / "probe", "part")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(b"probe")
    except OSError as error:
        cause = "it is a file" if os.path.isfile(folder) else error.strerror
        raise InputError(f"Cannot write to the folder {folder}: {cause}. Choose another.") from None
    finally:
        _discard([probe])
    sources = [source for source in inputs if source.exists()]
    for path in (folder / name for name in names):
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Move it away.")
        if not path.exists():
            continue
        if any(map(path.samefile, sources)):
            raise InputError(f"The output would overwrite the input {path}. Write it elsewhere.")
        try:
            _check_replaceable(path)
        except OSError as error:
            raise InputError(
                f"Cannot replace {path}: {error.strerror}. Close any program that has it open, "
                "or write elsewhere."
            ) from None
