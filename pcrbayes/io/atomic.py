"""Writing that leaves earlier files whole if it fails or is interrupted."""

import errno
import os
import secrets
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from pcrbayes.errors import InputError

type Content = bytes | memoryview


def write_files(contents: Mapping[Path, Content], remove: Iterable[Path] = ()) -> None:
    """Write these files and remove those, or else change nothing.

    Every file is on the disk before any is moved, and every old one is set aside before a new one
    takes its place. So even a process that is killed leaves no old file beside a new one.
    """
    staged = {path: _beside(path, "part") for path in contents}
    old = [path for path in [*remove, *reversed(staged)] if os.path.lexists(path)]
    aside: dict[Path, Path] = {}
    placed: list[Path] = []
    try:
        for path, content in contents.items():
            with staged[path].open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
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
        _discard(staged.values())
    _discard(aside.values())


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.{ending}")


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
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"probe")
            probe.flush()
    except OSError as error:
        cause = "it is a file" if os.path.isfile(folder) else error.strerror
        raise InputError(f"Cannot write to the folder {folder}: {cause}. Choose another.") from None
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
