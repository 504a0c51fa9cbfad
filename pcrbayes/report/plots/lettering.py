"""Prepare users' names for a plot: escape mathtext, shorten them, and find fonts that have them."""

from collections.abc import Iterable
from functools import cache
from unicodedata import east_asian_width

from matplotlib import font_manager, rcParams


def literal(name: object, most: int = 34) -> str:
    """Return a name, shortened to `most` characters and escaped, for matplotlib to draw literally.

    Examples
    --------
    >>> print(literal("$a_b$"), literal("a very long name", most=9))
    \\$a_b\\$ a ve…name
    """
    text = "".join(char if char.isprintable() else " " for char in str(name))
    if len(text) > most:
        # Names that share a start often differ at the end.
        text = f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
    drawable = (char if _family_with(char) is not None else f"<U+{ord(char):04X}>" for char in text)
    return "".join(drawable).replace("$", r"\$")


def families(texts: Iterable[str]) -> list[str]:
    """Return the current font families, followed by any fallbacks that the texts need."""
    extra = {_family_with(char) or "" for char in set("".join(texts))} - {""}
    return [*rcParams["font.family"], *sorted(extra)]


def needs_other_fonts(text: str) -> bool:
    """Tell whether the current font lacks any of a text's letters."""
    return any(_family_with(char) != "" for char in set(text))


def width(text: str) -> float:
    """Return a generous estimate of a text's width in ems. Measuring it would need a renderer."""
    return sum(
        1.0 if char in "MWmw@%…" or east_asian_width(char) in "WF" else 0.72 if char < "a" else 0.6
        for char in text
    )


def _family_with(char: str) -> str | None:
    """Return "" if the current font will do, or else a family that has the letter, or None."""
    # Where SVG keeps text as text, finding a font is left to the viewer.
    if char.isascii() or rcParams["svg.fonttype"] == "none":
        return ""
    current = font_manager.findfont(font_manager.FontProperties())
    return "" if font_manager.get_font(current).get_char_index(ord(char)) else _search(char)


@cache
def _search(char: str) -> str | None:
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        # Last Resort claims every letter, and draws a box for each.
        if (entry.style, entry.weight) != ("normal", 400) or entry.name.startswith("Last Resort"):
            continue
        try:
            font = font_manager.get_font(entry.fname)
        except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
            continue
        if font.scalable and font.get_char_index(ord(char)):
            return entry.name
    return None
