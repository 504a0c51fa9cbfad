"""The names of the files in a fit's folder of figures. None holds a user's text."""

from pathlib import Path

FOLDER = "figures"
# It is in the metadata of each file, and tells ours from a user's own of the same name.
MARK = "Drawn by pcrbayes"
# A plot takes a few tenths of a second, and a reader's patience is bounded too.
MOST_TARGETS, MOST_MAPS = 8, 4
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


def is_ours(path: Path) -> bool:
    return MARK.encode() in path.read_bytes()
