"""The description of one control, from which the browser draws it."""

from collections.abc import Iterable, Mapping
from typing import Any

from pcrbayes.app.wording import LABELS
from pcrbayes.io.words import label

type Field = dict[str, Any]


def field(kind: str, name: str, value: Any, text: str | None = None, **details: Any) -> Field:
    """`kind` is text, select, radio, checks or check. A change carries `name` and any `item`."""
    value = label(value) if kind in ("text", "select", "radio") else value
    return {"kind": kind, "name": name, "label": text or LABELS[name], "value": value, **details}


def choice(
    kind: str,
    name: str,
    value: Any,
    text: str | None,
    options: Iterable[str] | Mapping[str, str],
    none: str | None = None,
    **details: Any,
) -> Field:
    """Offer these options. One that is chosen but no longer possible stays, and is marked so."""
    labels = dict(options) if isinstance(options, Mapping) else {each: each for each in options}
    chosen = value if kind == "checks" else filter(None, [value])
    labels |= {each: f"{each} (no longer there)" for each in chosen if each not in labels}
    listed = [*([("", none)] if none is not None else []), *labels.items()]
    return field(kind, name, value, text, options=listed, **details)
