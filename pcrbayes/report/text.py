"""Numbers as people read them. Nothing else in the package rounds."""

import re
from collections.abc import Collection
from math import ceil, floor, isfinite, isinf, isnan, log10, nan, trunc

DASH = "–"
# The flags under which one end of an interval is all that is measured.
UPPER_ONLY = {"not detected", "partner saturated"}
LOWER_ONLY = {"saturated", "lower bound", "partner not detected"}
_LEAST_DIGITS, _DIGITS, _MOST_DIGITS = 2, 3, 6
# The Monte Carlo SE of an end of a 95% interval, over the interval's width. For a normal posterior
# and n effective draws it is √(0.025 · 0.975 / n) / φ(1.96) / 3.92, here with n = 1,200.
_MONTE_CARLO_ERROR = 0.02
# From this ratio of the ends, that error is about 1% of each or more, which is its third digit.
_WIDE = 1.5
# Outside this range a number is written with an exponent.
_SMALL, _LARGE = 1e-4, 1e7


def number(value: float, digits: int = _DIGITS) -> str:
    """Round to significant digits. NaN is a dash, and an infinite limit is unreachable.

    Examples
    --------
    >>> [number(value) for value in (0.04974, 2.5, 98007.2, 3.14159e9, float("inf"))]
    ['0.0497', '2.50', '98,000', '3.14e9', 'unreachable']
    """
    if isnan(value):
        return DASH
    if isinf(value):
        return "unreachable"
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    rounded = float(f"{mantissa}e{exponent}")
    if not _SMALL <= abs(rounded) < _LARGE:
        return f"{mantissa}e{int(exponent)}"
    return f"{rounded:,.{max(digits - 1 - int(exponent), 0)}f}"


def given(value: float) -> str:
    """Write a value that the user gave, which needs no trailing zeros.

    Examples
    --------
    >>> given(10.0), given(1 / 3), given(2e8)
    ('10', '0.3333', '2e8')
    """
    return re.sub(r"(?:\.0+|(\.\d*?)0+)(?=e|$)", r"\1", number(value, 4))


def chance(probability: float) -> str:
    """Write a probability in whole percents, rounded towards even odds, and never as a certainty.

    Examples
    --------
    >>> chance(0.9482), chance(0.031), chance(1.0)
    ('94%', '4%', '> 99%')
    """
    if isnan(probability):
        return DASH
    if not 0.01 <= probability <= 0.99:
        return "< 1%" if probability < 0.01 else "> 99%"
    return f"{50 + trunc(round(100 * probability - 50, 6))}%"


def rough(value: float) -> str:
    """Write a posterior estimate whose interval is wide, or is not shown."""
    return number(value, _LEAST_DIGITS)


def _to_place(value: float, place: int) -> str:
    """Round to a multiple of 10 ** place."""
    if not (rounded := round(value, -place)):
        return "0"
    digits = floor(log10(abs(rounded))) - place + 1
    return number(rounded, digits) if digits <= _MOST_DIGITS else number(value, _MOST_DIGITS)


def span(least: float, most: float) -> str:
    """Write a range of given values, or the one value that both ends have."""
    return " to ".join(dict.fromkeys([given(least), given(most)]))


def value_range(values: Collection[float]) -> str:
    """Write the range of some given values, as `span` does."""
    known = [value for value in values if not isnan(value)] or [nan]
    return span(min(known), max(known))


def interval_parts(
    estimate: float, lower: float, upper: float, flags: str = "", whole: bool = False
) -> tuple[str, str]:
    """Return the value and the range that `interval` joins. A bound has no range.

    The last digit stands for no less than the Monte Carlo error, but a wide interval keeps two.
    """
    if whole:
        return given(estimate), "" if lower == upper else span(lower, upper)
    if isnan(estimate):
        return DASH, ""
    raised = set(flags.split("; "))
    if raised & UPPER_ONLY:
        return f"< {rough(upper)}", ""
    if raised & LOWER_ONLY:
        if upper == 1 and 0.9 < lower < 1:  # a fraction, whose digits are those of what it lacks
            return f"> {lower:.{1 - floor(log10(1 - lower))}f}", ""
        return f"> {rough(lower)}", ""
    if isinf(estimate) or lower == upper:
        return number(estimate), ""
    if not isfinite(upper - lower) or 0 <= _WIDE * lower <= upper:
        return rough(estimate), f"{rough(lower)} to {rough(upper)}"
    place = ceil(log10(_MONTE_CARLO_ERROR * (upper - lower)))
    value, low, high = (_to_place(each, place) for each in (estimate, lower, upper))
    return value, f"{low} to {high}"


def interval(estimate: float, lower: float, upper: float, flags: str = "") -> str:
    """Write an estimate with its interval, or the one end of it that `flags` says is measured.

    Examples
    --------
    >>> interval(19.327, 12.887, 28.271)
    '19 (13 to 28)'
    >>> interval(1236.5, 1231.8, 1241.2)
    '1,236 (1,232 to 1,241)'
    >>> interval(0.05, 0.0002, 0.581, "not detected")
    '< 0.58'
    >>> interval(3e4, 9512.0, float("inf"), "saturated")
    '> 9,500'
    >>> interval(0.9999, 0.99913, 1.0, "partner not detected")
    '> 0.99913'
    """
    value, span = interval_parts(estimate, lower, upper, flags)
    return f"{value} ({span})" if span else value


def joined(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
