"""Split a formula into its population-level terms, group-level effects, smooths and offsets.

Only the text is taken apart here. Nothing is evaluated.
"""

import ast
import re
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from formulaic.utils.code import sanitize_variable_names

from pcrbayes.design.formulas import MOST_CHARACTERS
from pcrbayes.errors import InputError

# The fewest and the most basis functions of a smooth. A cubic spline needs four.
_BASIS_RANGE = 4, 50
_NAME = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)")
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class GroupPart(NamedTuple):
    """``(terms | columns)``. With ``||`` the effects of one group are not `correlated`."""

    terms: str
    columns: tuple[str, ...]
    correlated: bool


class SmoothPart(NamedTuple):
    """``s(expression, by=by, k=size)``, whose whole text is the `label`."""

    label: str
    expression: str
    by: str | None
    size: int | None


class FormulaParts(NamedTuple):
    fixed: str
    groups: list[GroupPart]
    smooths: list[SmoothPart]
    offsets: list[str]


def split_formula(formula: str) -> FormulaParts:
    """Return the parts of a right-hand side in lme4's and mgcv's notation.

    Examples
    --------
    >>> parts = split_formula("season + s(day) + (1 | river/site)")
    >>> parts.fixed, [group.columns for group in parts.groups]
    ('season', [('river',), ('river', 'site')])
    """
    if len(formula) > MOST_CHARACTERS:  # `model_matrix` says so
        return FormulaParts(formula, [], [], [])
    fixed, parts = [], FormulaParts("", [], [], [])
    try:
        for term in _split(formula.strip().removeprefix("~"), "+"):
            bar = _split(_within(term, "") or "", "|")
            if len(bar) > 1:
                parts.groups.extend(_groups(bar))
            elif _within(term, "s") is not None:
                parts.smooths.append(_smooth(term))
            elif (inner := _within(term, "offset")) is not None:
                parts.offsets.append(inner)
            else:
                _check_plain(term)
                fixed.append(term)
    except ValueError as error:
        raise InputError(f"The formula {formula!r} cannot be used: {error}.") from None
    if not (parts.groups or parts.smooths or parts.offsets):
        return parts._replace(fixed=formula)
    groups, smooths = list(dict.fromkeys(parts.groups)), list(dict.fromkeys(parts.smooths))
    return FormulaParts(" + ".join(fixed) if fixed else "1", groups, smooths, parts.offsets)


def _depths(text: str) -> Iterator[int | None]:
    """Yield each character's depth in brackets, or None where it is quoted."""
    quote, depth = "", 0
    for char in text:
        if quote or char in "'\"`":
            quote = char if not quote else "" if char == quote else quote
            yield None
        else:
            depth -= char in _CLOSING.values()
            yield depth
            depth += char in _CLOSING


def _split(text: str, separator: str) -> list[str]:
    """Split at the separators that are outside all brackets and quotes."""
    cuts = [i for i, depth in enumerate(_depths(text)) if depth == 0 and text[i] == separator]
    return [
        text[start + 1 : stop].strip()
        for start, stop in zip([-1, *cuts], [*cuts, len(text)], strict=True)
    ]


def _within(term: str, function: str) -> str | None:
    """Return what is in the brackets, if the whole term is ``function(...)``."""
    call = term.removeprefix(function).lstrip()
    if not (term.startswith(function) and call.startswith("(") and call.endswith(")")):
        return None
    return None if 0 in list(_depths(call))[1:-1] else call[1:-1]


def _check_plain(term: str) -> None:
    """Refuse a group-level effect, a smooth or an offset that is inside another term."""
    unquoted = "".join(
        x if depth is not None else " " for x, depth in zip(term, _depths(term), strict=True)
    )
    if re.search(r"(?<![\w.])(s|offset)\s*\(", unquoted):
        raise ValueError(
            "s(…) and offset(…) must each be a term of their own, joined to the others by +. For a "
            "smooth in each group, write s(day, by=group)"
        )
    # Inside a call or braces, | is "or".
    calls: list[bool] = []
    for match in re.finditer(r"(\w?)\s*\(|[{}\[\])|]", unquoted):
        if match[0] == "|" and not any(calls):
            raise ValueError(
                "a group-level effect must be a term of its own, in parentheses, as in group + (1 "
                "| site)"
            )
        if match[0] in ")]}":
            calls = calls[:-1]
        elif match[0] != "|":
            calls.append(match[1] != "")


def _groups(bar: list[str]) -> list[GroupPart]:
    terms, *middle, grouping = bar
    if middle not in ([], [""]) or not terms:
        raise ValueError("a group-level effect has one bar, as in (1 | site) or (day | mouse)")
    nested = [tuple(map(_column, _split(level, ":"))) for level in _split(grouping, "/")]
    return [GroupPart(terms, columns, not middle) for columns in accumulate(nested)]


def _column(text: str) -> str:
    if not (name := _NAME.fullmatch(text)):
        raise ValueError(
            f"{text!r} after the bar is not the name of a column. Write nested groups with /, as "
            "in (1 | river/site), and crossed groups as separate terms"
        )
    return name[1] or name[2]


def _smooth(term: str) -> SmoothPart:
    aliases: dict[str, str] = {}
    usage = "a smooth is written s(day), s(day, by=site) or s(day, k=10)"
    try:
        call = ast.parse(sanitize_variable_names(term, {}, aliases), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(usage) from None
    if not isinstance(call, ast.Call) or len(call.args) != 1:
        raise ValueError(usage)
    by = size = None
    for keyword in call.keywords:
        match keyword.arg, keyword.value:
            case "by", ast.Name(name) | ast.Constant(str(name)):
                by = aliases.get(name, name)
            case "k", ast.Constant(int(count)) if _BASIS_RANGE[0] <= count <= _BASIS_RANGE[1]:
                size = count
            case "k", _:
                raise ValueError("k must be a whole number from {} to {}".format(*_BASIS_RANGE))
            case _:
                raise ValueError(usage)
    return SmoothPart(term, _split(_within(term, "s") or "", ",")[0], by, size)
