"""Turn the records of `state` into JSON's values and back, checking every type on the way back."""

import math
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeAliasType, Union, get_args, get_origin, get_type_hints

from pcrbayes.io.notes import shorten

_hints = cache(get_type_hints)


def encode(value: Any) -> Any:
    """Leave out the fields that have their default. A dict with keys other than text is a list.

    Examples
    --------
    >>> from pcrbayes.project.state import Edit
    >>> encode({("a.csv", 1): Edit(sample="pond")})
    [[['a.csv', 1], {'sample': 'pond'}]]
    """
    if is_dataclass(value):
        return {
            each.name: encode(given)
            for each in fields(value)
            if (given := getattr(value, each.name))
            != (each.default if each.default_factory is MISSING else each.default_factory())
        }
    if isinstance(value, dict) and all(isinstance(name, str) for name in value):
        return {name: encode(each) for name, each in value.items()}
    if isinstance(value, dict | tuple):
        return [encode(each) for each in (value.items() if isinstance(value, dict) else value)]
    return value


def decode(kind: Any, value: Any, name: str) -> Any:
    """Return `value` as the annotation `kind` describes it.

    Raises
    ------
    ValueError
        If it is of another type, or has a field that is not known.

    Examples
    --------
    >>> decode(tuple[float, ...], [1, "2"], "volumes")
    Traceback (most recent call last):
    ValueError: volumes cannot be '2'
    """
    kind = kind.__value__ if isinstance(kind, TypeAliasType) else kind
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        other = next(part for part in parts if part is not NoneType)
        return None if value is None else decode(other, value, name)
    if origin is Literal and value in parts:
        return value
    if origin is tuple and isinstance(value, list | tuple):
        return tuple(decode(parts[0], each, name) for each in value)
    if origin is dict and isinstance(value, dict if parts[0] is str else list):
        pairs = value.items() if isinstance(value, dict) else value
        return {decode(parts[0], key, name): decode(parts[1], each, name) for key, each in pairs}
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        if strange := value.keys() - _hints(kind).keys():
            raise ValueError(f"{name} has no part called {shorten(min(strange))!r}")
        return kind(**{part: decode(_hints(kind)[part], x, part) for part, x in value.items()})
    if hasattr(kind, "_fields") and isinstance(value, list) and len(value) == len(kind._fields):
        return kind(*map(decode, _hints(kind).values(), value, kind._fields))
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if kind is str and isinstance(value, str):
        # JSON can hold half of a surrogate pair, which no file or table can.
        return value.encode(errors="replace").decode()
    if kind in (int, bool, bytes) and type(value) is kind:
        return value
    raise ValueError(f"{name} cannot be {shorten(repr(value))}")
