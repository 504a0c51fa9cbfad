"""Numbers as people read them. Nothing else in the package rounds."""

import re
from math import floor, isfinite, isinf, isnan, log10

DASH = "–"
# The flags under which one end of an interval is all that is measured.
UPPER_ONLY = {"not detected", "partner saturated"}
LOWER_ONLY = {"saturated", "lower bound", "partner not detected"}
_DIGITS, _MOST_DIGITS = 3, 6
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
    """Write a probability, never as a certainty.

    Examples
    --------
    >>> chance(0.9512), chance(1.0)
    ('95.1%', '> 99.9%')
    """
    if isnan(probability):
        return DASH
    return (
        "> 99.9%"
        if probability > 0.999
        else "< 0.1%"
        if probability < 0.001
        else f"{probability:.1%}"
    )


def span(least: float, most: float) -> str:
    """Write a range of given values, or the one value that both ends have."""
    return " to ".join(dict.fromkeys([given(least), given(most)]))


def interval_parts(
    estimate: float, lower: float, upper: float, flags: str = "", whole: bool = False
) -> tuple[str, str]:
    """Return the value and the range that `interval` joins. A bound has no range."""
    if whole:
        return given(estimate), "" if lower == upper else span(lower, upper)
    if isnan(estimate):
        return DASH, ""
    raised = set(flags.split("; "))
    if raised & UPPER_ONLY:
        return f"< {number(upper)}", ""
    if raised & LOWER_ONLY:
        return f"> {number(lower)}", ""
    if isinf(estimate) or lower == upper:
        return number(estimate), ""
    digits = _DIGITS
    if estimate and isfinite(upper - lower):
        # Enough that the interval spans three units of the last digit, or rounding would hide it.
        needed = floor(log10(abs(estimate))) - floor(log10((upper - lower) / 3)) + 1
        digits = min(max(needed, _DIGITS), _MOST_DIGITS)
    return number(estimate, digits), f"{number(lower, digits)} to {number(upper, digits)}"


def interval(estimate: float, lower: float, upper: float, flags: str = "") -> str:
    """Write an estimate with its interval, or the one end of it that `flags` says is measured.

    Examples
    --------
    >>> interval(19.327, 12.887, 28.271)
    '19.3 (12.9 to 28.3)'
    >>> interval(1236.5, 1231.8, 1241.2)
    '1,236 (1,232 to 1,241)'
    >>> interval(0.05, 0.0002, 0.581, "not detected")
    '< 0.581'
    >>> interval(3e4, 9512.0, float("inf"), "saturated")
    '> 9,510'
    """
    value, span = interval_parts(estimate, lower, upper, flags)
    return f"{value} ({span})" if span else value


def joined(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
