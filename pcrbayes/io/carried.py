"""The columns that raw signals add to the wells table, and what a draft carries to make them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from numpy.typing import NDArray

from pcrbayes.io.words import key

# A row's curve or `Channel`; the channel's name; and its `Doubles` by the partner's channel.
SIGNAL, CHANNEL, DOUBLES = "@@signal", "@@channel", "@@doubles"
# A well's running number, where an export has that beside its position.
NUMBER = "@@number"
# Whether a row is excluded only because the instrument made no call.
UNCALLED = "@@uncalled"
# Whether the Ct is to come from the curve, and whether it did in an earlier reading.
FROM_CURVE, WAS_FROM_CURVE = "@@from_curve", "@@was_from_curve"
# A row's `Melt`, and whether an earlier reading has judged its product.
MELT, JUDGED = "@@melt", "@@judged"
CARRIED = (SIGNAL, CHANNEL, DOUBLES, NUMBER, UNCALLED, FROM_CURVE, WAS_FROM_CURVE, MELT, JUDGED)

# Each column is ours only beside the one named here, for a study may have a "delay" of its own.
WITNESSES = {
    "original_ct": "cycles",
    "instrument_ct": "signal_flags",
    "delay": "signal_flags",
    "delay_sd": "signal_flags",
    "uncertain": "positives",
    "fewest_positives": "uncertain",
    "most_positives": "uncertain",
    "tm": "signal_flags",
    "signal_flags": "signal_flags",
}
# Their names in a draft, where they must not meet a covariate.
HELD = {name: f"@@{name}" for name in WITNESSES}
FLAGS = HELD["signal_flags"]
PAIR_COLUMNS = ("partner", "double_positives", "fewest_double_positives", "most_double_positives")

# The order of the channels of Bio-Rad's droplet readers.
_DYES = ("fam|evagreen", "hex|vic", "cy5", "cy55", "rox", "atto590")

# The best, fewest and most partitions that are positive for two targets.
type Doubles = tuple[float, float, float]


@dataclass(eq=False)
class Partitions:
    """The amplitudes of one well.

    Attributes
    ----------
    source : str
    labels : dict
        What the source says of the well, under its own headings.
    channels : list of str
    amplitudes : ndarray, partitions by channels
    calls : dict
        The instrument's `Call` of each partition, by channel or by target.
    named_by : str
        Whether the channels' names are those of a "dye" or a "target".
    volume : float or None
        The instrument's usual one, in nL.
    qx_manager : bool
        Whether that software wrote it, whose volume depends on its version.
    seems_cut : bool
        Whether the amplitudes stop as those of a file that lost its end do.
    """

    source: str
    labels: dict[str, object]
    channels: list[str]
    amplitudes: NDArray
    calls: dict[str, NDArray] = field(default_factory=dict)
    named_by: str = "dye"
    volume: float | None = None
    qx_manager: bool = False
    seems_cut: bool = False


@dataclass(frozen=True, eq=False)
class Channel:
    """One target of a well: its column of the amplitudes, and the instrument's calls if any."""

    well: Partitions
    column: int
    calls: NDArray | None


def own_columns(headings: Sequence[str]) -> list[str]:
    """Pick out the headings that an earlier reading of raw signals or of pairs has written.

    Examples
    --------
    >>> own_columns(["ct", "delay"]), own_columns(["ct", "delay", "signal_flags"])
    ([], ['delay', 'signal_flags'])
    """
    pair = re.compile(rf"(?:{'|'.join(PAIR_COLUMNS)})(_\d+)?")

    def is_own(name: str) -> bool:
        if match := pair.fullmatch(name):
            return all(f"{part}{match[1] or ''}" in headings for part in PAIR_COLUMNS[:2])
        return name in WITNESSES and WITNESSES[name] in headings

    return list(filter(is_own, headings))


def channel_of(name: object) -> str:
    """Name the channel of a droplet reader that a number or dye stands for, or give "".

    Examples
    --------
    >>> [channel_of(name) for name in ("Channel 2", "VIC", "1", "IL6")]
    ['Ch2', 'Ch2', 'Ch1', '']
    """
    if number := re.fullmatch(r"(?:ch|chan|channel|assay)?([1-6])", key(name)):
        return f"Ch{number[1]}"
    return next((f"Ch{i}" for i, dye in enumerate(_DYES, 1) if re.fullmatch(dye, key(name))), "")
