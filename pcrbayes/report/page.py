"""The report, and its short form for a notebook."""

from collections.abc import Callable
from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pcrbayes.report import facts, methods, overview, tables
from pcrbayes.report.answer import answer, supporting
from pcrbayes.report.cautions import verdict
from pcrbayes.report.relative import are_relative
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.flags import explain
from pcrbayes.results.presence import RULES

_NOTEBOOK_ROWS = 10
_TONES = {"not converged": "alarm", "failed": "alarm", "passed": "good"}


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("pcrbayes.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["tone"] = _tone
    return environment


def _tone(flag: str) -> str:
    """Return the CSS class of a flag."""
    return _TONES.get(flag) or ("caution" if facts.is_caution(flag) else "plain")


def render(fit: Analysis, keep: Callable[[Any, str], None] | None = None) -> bytes:
    """Return the report's one HTML file. `keep` is given each figure, and a name for its files."""
    # Here, because a notebook's view needs no matplotlib.
    from pcrbayes.report.figures import draw

    asked = answer(fit)
    others = supporting(fit, asked)
    shown = {
        **{section.name: section.table for section in [*asked, *others]},
        **{x: getattr(tables, x)(fit) if fit.has(x) else None for x in ("variation", "stability")},
        "curves": tables.curves(fit),
        "parameters": tables.parameters(fit),
        "standards": tables.samples(fit, standards=True),
        "limits": tables.limits(fit),
        "wells": tables.flagged_wells(fit),
        "diagnostics": tables.diagnostics(fit),
        "guidelines": tables.guidelines(fit),
    }
    flags = [cell for table in shown.values() if table for cell in table.flags()]
    page = _templates().get_template("report.html")
    html = page.render(
        heading=overview.heading(fit),
        scope=overview.scope(fit),
        verdict=verdict(fit),
        cards=overview.cards(fit),
        tables=shown,
        answer=asked,
        supporting=others,
        galleries=draw(fit, keep),
        kind=fit.design.kind,
        options=fit.options,
        copy_number=facts.asks_copy_number(fit),
        relative_means=are_relative(fit),
        external=fit.design.targets.external.any(),
        lod_definition=methods.lod_definition(fit),
        rules=RULES,
        notes=fit.design.wells.attrs.get("notes", []),
        warned=facts.warned(fit),
        methods=methods.paragraph(fit),
        meanings=explain(pd.Series(flags, dtype=str)),
        versions=fit.settings["versions"],
    )
    # A name taken from a file's path can hold bytes that are not text.
    return html.encode(errors="replace")


def notebook_view(fit: Analysis) -> str:
    """Return the verdict and the first rows of the answer, as a fragment of HTML."""
    view = _templates().get_template("notebook.html")
    return view.render(
        heading=overview.heading(fit),
        scope=overview.scope(fit),
        verdict=verdict(fit),
        cards=overview.cards(fit),
        tables=[section.table.head(_NOTEBOOK_ROWS) for section in answer(fit)],
    )
