"""Expand `~` and wildcards in the arguments that are paths, as Windows's shells do not.

Typer would expand every argument on Windows, and so make a path of the formula "~ drug * heat".
"""

import functools
import glob
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any


def with_expanded_paths(command: Callable[..., None]) -> Callable[..., None]:
    """Expand a command's paths once Typer has parsed them. A list of paths may have wildcards."""

    @functools.wraps(command)
    def expanded(**arguments: Any) -> None:
        command(**{name: _expand(value) for name, value in arguments.items()})

    return expanded


def _expand(value: Any) -> Any:
    if isinstance(value, list) and all(isinstance(each, Path) for each in value):
        return [path for pattern in value for path in _matching_files(_expand(pattern))]
    return Path(os.path.expanduser(value)) if isinstance(value, Path) else value


def _matching_files(pattern: Path) -> list[Path]:
    if os.path.lexists(pattern):
        return [pattern]
    # Only * and ? are wildcards, since a file may be called "plate[1].csv".
    names = glob.glob(str(pattern).replace("[", "[[]"), recursive=True)
    return sorted(map(Path, names)) or [pattern]
