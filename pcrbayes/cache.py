"""Where compiled code and font lists are kept. No library is imported to tell it so.

PyTensor and matplotlib serve the user's other work too, so they stay where they are unless
`PCRBAYES_CACHE_DIR` is set or they cannot write there. A library's own setting comes first.
"""

import atexit
import configparser
import functools
import logging
import os
import re
import shlex
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

VARIABLE = "PCRBAYES_CACHE_DIR"
# Child processes inherit what is set here. These let them tell it from what the user set.
_OURS = "_PCRBAYES_SET_"
_ADVICE = f"To choose a folder, set the environment variable {VARIABLE}."


def folder() -> Path:
    """Return the folder for cached files, which exists and can be written.

    Raises
    ------
    OSError
        If nothing can be written, not even a temporary folder.
    """
    if (path := _root()) is None:
        raise OSError(f"pcrbayes cannot write a cache anywhere. {_ADVICE}")
    path.mkdir(parents=True, exist_ok=True)
    return path


def configure() -> None:
    """Point each library at its cache, whether or not it has been imported."""
    if (root := _root()) is None:
        return
    moved = bool(os.environ.get(VARIABLE))
    if "numba" in sys.modules:
        # A change to its environment would make it forget what was set on `numba.config`.
        direct_numba()
    elif not (_writable(_users("NUMBA_CACHE_DIR")) or os.path.isfile(".numba_config.yaml")):
        _set("NUMBA_CACHE_DIR", str(root / "numba"))
    _direct_pytensor(root / "pytensor", moved)
    _direct_matplotlib(root / "matplotlib", moved)


def direct_numba() -> bool:
    """Give numba, once it is imported, a folder if it has none. Return whether it can cache."""
    config = sys.modules["numba"].config
    if not _writable(config.CACHE_DIR) and (root := _root()):
        config.CACHE_DIR = str(root / "numba")
    return _writable(config.CACHE_DIR)


@functools.cache
def _root() -> Path | None:
    default = ""
    with suppress(RuntimeError, KeyError):  # a user with no home
        default = platformdirs.user_cache_dir("pcrbayes", appauthor=False)
    wanted = os.environ.get(VARIABLE) or default
    if _writable(wanted):
        path = Path(wanted).expanduser().absolute()
    else:
        try:
            path = Path(default) if _writable(default) else _temporary()
        except OSError:
            _say(f"pcrbayes cannot write a cache anywhere, so each run compiles anew. {_ADVICE}")
            return None
        _say(f"pcrbayes cannot write its cache to {wanted or '~'}, and uses {path}. {_ADVICE}")
    if str(path) != default or os.environ.get(VARIABLE):
        os.environ[VARIABLE] = str(path)  # Workers share it, and need not say so again.
    return path


def _say(message: str) -> None:
    # Not a warning, which a filter could turn into a failure to import.
    logging.getLogger("pcrbayes").warning(message)


def _temporary() -> Path:
    """Return the same folder each time if it is safe to, since compiling takes minutes."""
    if hasattr(os, "getuid"):
        path = Path(tempfile.gettempdir(), f"pcrbayes-cache-{os.getuid()}")
        with suppress(OSError):
            path.mkdir(mode=0o700, exist_ok=True)
            # A cache holds machine code, so nobody else may have been able to write to it.
            status = path.lstat()
            private = status.st_uid == os.getuid() and not status.st_mode & 0o022
            if stat.S_ISDIR(status.st_mode) and private and _writable(path):
                return path
    path = Path(tempfile.mkdtemp(prefix="pcrbayes-cache-"))
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


def _writable(place: str | Path) -> bool:
    """Tell whether a folder can be written, or made. Only trying shows a read-only disk."""
    try:
        path = Path(place).expanduser().absolute()
        nearest = next(one for one in (path, *path.parents) if os.path.lexists(one))
        if not place or not os.access(nearest, os.W_OK):
            return False
        probe = nearest / f".pcrbayes-{os.urandom(8).hex()}"
        probe.touch(exist_ok=False)
        probe.unlink()
    except (OSError, RuntimeError, StopIteration):
        return False
    return True


def _users(name: str) -> str:
    """Return an environment variable, less what a parent process's pcrbayes put in it."""
    return os.environ.get(name, "").replace(os.environ.get(_OURS + name, ""), "")


def _set(name: str, value: str, before: str = "") -> None:
    os.environ[name], os.environ[_OURS + name] = before + value, value


def _direct_pytensor(path: Path, moved: bool) -> None:
    flags = _users("PYTENSOR_FLAGS")
    if re.search(r"\bbase_compiledir\s*=", flags) or _in_pytensorrc():
        return
    local = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    usual = Path(local, "PyTensor") if local else Path("~/.pytensor")
    if not moved and _writable(usual) and _writable(usual / "numba"):
        return
    _set("PYTENSOR_FLAGS", f",base_compiledir={shlex.quote(str(path))}", flags)
    if pytensor := sys.modules.get("pytensor"):
        # It has read its flags, and offers no way to change this one afterwards.
        pytensor.config._config_var_dict["base_compiledir"].val = path
        if linker := sys.modules.get("pytensor.link.numba.cache"):
            (path / "numba").mkdir(parents=True, exist_ok=True)
            vars(linker)["NUMBA_CACHE_PATH"] = path / "numba"


def _in_pytensorrc() -> bool:
    usual = os.pathsep.join(["~/.pytensorrc", "~/.pytensorrc.txt"][: 1 + (sys.platform == "win32")])
    settings = configparser.RawConfigParser()
    with suppress(configparser.Error, UnicodeError):  # PyTensor will say what is wrong with it
        settings.read(
            map(os.path.expanduser, os.environ.get("PYTENSORRC", usual).split(os.pathsep))
        )
    return settings.has_option("global", "base_compiledir")


def _direct_matplotlib(path: Path, moved: bool) -> None:
    if _users("MPLCONFIGDIR"):
        return
    settings = fonts = Path(os.path.expanduser("~/.matplotlib"))
    if sys.platform.startswith(("linux", "freebsd")):
        settings, fonts = (
            Path(os.path.expanduser(os.environ.get(f"XDG_{name.upper()}_HOME") or f"~/.{name}"))
            / "matplotlib"
            for name in ("config", "cache")
        )
    elif sys.platform == "win32" and not os.path.isdir(settings):
        settings = fonts = Path(os.environ.get("LOCALAPPDATA", "~"), "matplotlib")
    # Its one variable moves the user's settings along with its cache. Styles cannot be sent after.
    stays = not moved or os.path.isdir(settings / "stylelib")
    if stays and _writable(settings) and _writable(fonts):
        return
    _set("MPLCONFIGDIR", str(path))
    if os.path.isfile(settings / "matplotlibrc"):
        os.environ.setdefault("MATPLOTLIBRC", str(settings / "matplotlibrc"))
