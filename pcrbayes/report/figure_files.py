"""The files in a fit's folder of figures. Their names never hold a user's text.

Matplotlib is imported only when it is needed, so that a command can check its folder at once.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from pathlib import Path
from types import ModuleType
from typing import Any

# Takes a figure and the stem of its files' names, and returns a function that gives those files.
type Saver = Callable[[Any, str], Callable[[], dict[str, bytes]]]

FOLDER = "figures"
# It is in the metadata of each file, and tells ours from a user's own of the same name.
MARK = "Drawn by pcrbayes"
# A plot takes a few tenths of a second, and a reader's patience is bounded too.
MOST_TARGETS, MOST_MAPS = 8, 4
_DPI = 300
_PLOTS = (
    "fold_changes", "means", "variation", "concentrations", "pairs", "samples", "standard_curve",
    "detection", "scatter", "molecules", "plates", "digital_wells", "curves", "melts", "amplitudes",
    "plate",
)  # fmt: skip


def stem(plot: str, number: int) -> str:
    """Name the files of a function of `pcrbayes.plots`, which a report may call several times.

    Examples
    --------
    >>> stem("standard_curve", 1), stem("standard_curve", 2)
    ('standard-curve', 'standard-curve-2')
    """
    return plot.replace("_", "-") + f"-{number}" * (number > 1)


NAMES = tuple(
    f"{FOLDER}/{stem(plot, number)}.{suffix}"
    for plot in _PLOTS
    for number in range(1, MOST_TARGETS + MOST_MAPS * (plot == "amplitudes") + 1)
    for suffix in ("png", "pdf")
)


@contextmanager
def plain_style(changes: Mapping[str, Any]) -> Iterator[None]:
    """Use matplotlib's default style with these changes, whatever style the user has set.

    ArviZ leaves a lazy module for JAX, if that is installed. Matplotlib would ask it about each
    array, which imports JAX and takes over a second. So that module is hidden meanwhile.
    """
    import matplotlib

    style: Any = {k: v for k, v in matplotlib.rcParamsDefault.items() if "backend" not in k}
    is_lazy = "jax" in sys.modules and type(sys.modules["jax"]) is not ModuleType
    hidden = sys.modules.pop("jax") if is_lazy else None
    try:
        with matplotlib.rc_context(style | dict(changes)):
            yield
    finally:
        if hidden is not None:
            sys.modules.setdefault("jax", hidden)


def files_of(figure: Any, name: str) -> dict[str, bytes]:
    """Return a figure as PNG and as PDF, each under its path in the output folder."""
    from matplotlib.patheffects import Normal
    from matplotlib.text import Text

    png, pdf = BytesIO(), BytesIO()
    with plain_style({"savefig.dpi": _DPI}):
        figure.savefig(png, metadata={"Software": MARK}, pil_kwargs={"compress_level": 3})
        # Letters become outlines. Journals refuse Type 3 fonts, and embedding TrueType takes three
        # times as long as all the rest.
        for text in figure.findobj(Text):
            text.set_path_effects([Normal()])
        figure.savefig(pdf, format="pdf", metadata={"Creator": MARK, "CreationDate": None})
    return {f"{FOLDER}/{name}.png": png.getvalue(), f"{FOLDER}/{name}.pdf": pdf.getvalue()}


def in_this_process(figure: Any, name: str) -> Callable[[], dict[str, bytes]]:
    return partial(files_of, figure, name)


def is_ours(path: Path) -> bool:
    return MARK.encode() in path.read_bytes()
