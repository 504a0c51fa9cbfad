"""The report, and its short form for a notebook."""

from functools import cache

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pcrbayes.report import facts, methods, overview, tables
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.flags import explain
from pcrbayes.results.presence import RULES

_NOTEBOOK_ROWS = 10
_TONES = {"not converged": "alarm", "failed": "alarm", "passed": "good", "fixed": "plain"}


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


def render(fit: Analysis) -> bytes:
    """Return the report's one HTML file."""
    # Here, because a notebook's view needs no matplotlib.
    from pcrbayes.report.figures import galleries

    shown = {
        "changes": tables.changes(fit) if facts.has_contrasts(fit) else None,
        **{
            name: getattr(tables, name)(fit) if fit.has(name) else None
            for name in ("means", "variation", "concentrations", "pairs", "stability")
        },
        "samples": tables.samples(fit),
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
        verdict=overview.verdict(fit),
        cards=overview.cards(fit),
        tables=shown,
        galleries=galleries(fit),
        kind=fit.design.kind,
        options=fit.options,
        baseline=facts.contrasts(fit).baseline.iloc[0] if facts.has_contrasts(fit) else "",
        lod_definition=methods.lod_definition(fit),
        rules=RULES,
        notes=fit.design.wells.attrs.get("notes", []),
        guesses=facts.guesses(fit),
        methods=methods.paragraph(fit),
        meanings=explain(pd.Series(flags, dtype=str)),
        versions=fit.settings["versions"],
    )
    # A name taken from a file's path can hold bytes that are not text.
    return html.encode(errors="replace")


def notebook_view(fit: Analysis) -> str:
    """Return the verdict and the first rows of the answer, as a fragment of HTML."""
    samples = tables.samples(fit, most=_NOTEBOOK_ROWS) or tables.samples(fit, True, _NOTEBOOK_ROWS)
    changes = [tables.changes(fit, _NOTEBOOK_ROWS)] if facts.has_contrasts(fit) else []
    view = _templates().get_template("notebook.html")
    return view.render(
        heading=overview.heading(fit),
        scope=overview.scope(fit),
        verdict=overview.verdict(fit),
        cards=overview.cards(fit),
        tables=[*changes, samples],
    )
