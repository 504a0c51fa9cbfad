"""Which plots the page shows, as SVG and as files for a journal."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from io import StringIO
from typing import Any

import matplotlib
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from pcrbayes.errors import InputError
from pcrbayes.io.notes import count
from pcrbayes.report import facts, plots
from pcrbayes.report.figure_files import MOST_MAPS, MOST_TARGETS, plain_style, stem
from pcrbayes.report.plots import canvas, lettering
from pcrbayes.report.plots.changes import draw_changes
from pcrbayes.report.plots.droplets import kept_wells
from pcrbayes.report.plots.estimates import pages, plotted_samples
from pcrbayes.report.plots.melts import melted_wells
from pcrbayes.report.plots.signals import curved_wells
from pcrbayes.report.plots.wells import mappable
from pcrbayes.results.analysis import Analysis

MOST_DETAILED_TARGETS, MOST_PAGES = 2, 3
_SECTIONS = "changes", "means", "variation", "concentrations", "pairs", "samples", "assay", "wells"


@dataclass(frozen=True)
class Picture:
    """`name` is the stem of its files."""

    name: str
    title: str
    svg: Markup
    wide: bool


@dataclass
class Gallery:
    """The pictures of one section, what they show, and what was left out.

    Unless `keep` is None, it is given each figure, with the stem of the names of its files.
    """

    fit: Analysis
    keep: Callable[[Figure, str], None] | None
    pictures: list[Picture] = field(default_factory=list)
    captions: list[str] = field(default_factory=list)
    omitted: list[str] = field(default_factory=list)

    def add(self, plot: Callable[..., Figure], **choices: Any) -> None:
        kind = "fold_changes" if plot is draw_changes else plot.__name__
        number = 1 + sum(re.sub(r"-\d+$", "", x.name) == stem(kind, 1) for x in self.pictures)
        figure = plot(self.fit, **choices)
        title = figure.axes[0].get_title("left").replace(r"\$", "$")
        svg, name = _svg(figure, title), stem(kind, number)
        if self.keep is not None:
            with matplotlib.rc_context({"svg.fonttype": "path"}):
                # A browser finds a font for each letter, but a file needs one to be chosen.
                redraw = lettering.needs_other_fonts(svg)
                self.keep(plot(self.fit, **choices) if redraw else figure, name)
        wide = figure.get_figwidth() == canvas.WIDE
        self.pictures.append(Picture(name, title, svg, wide))
        if plot in _CAPTIONS and _CAPTIONS[plot] not in self.captions:
            self.captions.append(_CAPTIONS[plot])

    def add_targets(self, plot: Callable[..., Figure], targets: Any, most: int) -> None:
        names = list(dict.fromkeys(targets))
        for name in names[:most]:
            self.add(plot, target=name)
        self._omit_targets(plot, len(names) - most, len(names))

    def add_samples(self, plot: Callable[..., Figure], table: pd.DataFrame) -> None:
        """Plot each target's samples by name: all of them, or if they are too many the highest."""
        targets = table.target[
            table.role.isin(["unknown", "positive"]) & (table.wells > 0)
        ].unique()
        for done, target in enumerate(targets):
            rows = len(plotted_samples(table, target))
            chosen: list[Any] = list(range(1, pages(rows) + 1))
            chosen = chosen if len(chosen) <= MOST_PAGES else [1, None]
            if len(self.pictures) + len(chosen) > MOST_TARGETS:
                return self._omit_targets(plot, len(targets) - done, len(targets))
            for page in chosen:
                self.add(plot, target=target, page=page)
            if None in chosen:
                self.omitted.append(f"the names of the lower samples of {target}")

    def _omit_targets(self, plot: Callable[..., Figure], left: int, total: int) -> None:
        if left > 0:
            self.omitted.append(f"{plot.__name__.replace('_', ' ')} for {left} of {total} targets")


type Galleries = dict[str, Gallery]

_CAPTIONS: dict[Callable[..., Figure], str] = {
    plots.standard_curve: "A standard curve flattens below one molecule, because a well that "
    "amplifies holds at least one. Non-detects are drawn at the last cycle.",
    plots.scatter: "Ct varies because of the sampling of molecules into a well, chance in the "
    "first cycles of amplification, and instrument noise. The three variances add up. Each point "
    "is one set of replicates, without its non-detects and outliers.",
    plots.curves: "A curve is flagged if it has not reached its plateau, falls at the end (hook "
    "effect), has a spike or is low; wells.csv says which. Cts computed from the curves may "
    "differ from the instrument's by a constant, which does not affect the results.",
    plots.melts: "A well holds another product if it melts at a different temperature from the "
    "standards or, with no standards, from the strongly positive wells. The target's Ct in that "
    "well can only be later than the one measured.",
    plots.amplitudes: "Uncertain partitions may be positive or negative, and the intervals allow "
    "for both. These plots show a subset of each large cluster, and all of the rare partitions.",
    plots.plate: "On a plate map, a pattern along an edge, a row or a column suggests a position "
    "effect. Colours with no pattern are random error. A well with no replicate has a small "
    "residual, because its sample is estimated from it alone.",
    plots.digital_wells: "The estimate for a single digital well includes only counting error. It "
    "is not corrected for false positives, or for partitions that amplified too late to be "
    "counted.",
}


def _svg(figure: Figure, title: str) -> Markup:
    text = StringIO()
    # The salt keeps ids the same from run to run, and apart from plot to plot.
    with matplotlib.rc_context({"svg.hashsalt": title}), warnings.catch_warnings():
        # The browser draws the text, in whichever font has the letters.
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        figure.savefig(
            text,
            format="svg",
            dpi=170,
            metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]),
        )
    svg = text.getvalue()
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
    # Thousandths of a point are a third of the size. Only attributes match, never a user's text.
    svg = re.sub(r"<(?:path|use) [^>]*>", lambda tag: re.sub(r"(\.\d\d)\d+", r"\1", tag[0]), svg)
    return Markup(re.sub(r">\s+<", "><", svg))


def _maps(fit: Analysis) -> Iterator[dict[str, str]]:
    """Yield the choices for each map that can be drawn, those with most stray wells first."""
    wells = mappable(fit)
    by_plate = wells.groupby("plate", sort=False)
    for name in by_plate.stray.sum().sort_values(ascending=False, kind="stable").index:
        plate_wells = by_plate.get_group(name)
        if not plate_wells.duplicated(["row", "column"]).any():
            yield {"plate": name}
        elif not plate_wells.duplicated(["row", "column", "target"]).any():
            yield from ({"plate": name, "target": target} for target in plate_wells.target.unique())


def _add_amplitudes(gallery: Gallery, fit: Analysis) -> None:
    kept = kept_wells(fit)
    runs = kept[["plate", "target"]].drop_duplicates()
    # Targets are taken in pairs, each with the one before it in its wells.
    kept["against"] = kept.groupby(["plate", "well"]).target.shift()
    pairs = kept.dropna()[["plate", "target", "against"]].drop_duplicates()
    pairs = pairs.rename(columns={"target": "against", "against": "target"})
    for choices, most in ((runs, MOST_TARGETS), (pairs, MOST_MAPS)):
        for choice in choices.head(most).to_dict("records"):
            with suppress(InputError):  # two channels that were not read in the same partitions
                gallery.add(plots.amplitudes, **choice)
        if len(choices) > most:
            gallery.omitted.append(count(len(choices) - most, "more plot") + " of amplitudes")


def draw(fit: Analysis, keep: Callable[[Figure, str], None] | None = None) -> Galleries:
    """Draw the plots of each section, whatever style the user has given matplotlib."""
    style = {"svg.fonttype": "none", "text.color": canvas.INK, "axes.labelcolor": canvas.INK}
    with plain_style(style):
        galleries = {name: Gallery(fit, keep) for name in _SECTIONS}
        _add_results(galleries, fit)
        _add_assay(galleries["assay"], fit)
        _add_wells(galleries["wells"], fit)
    return galleries


def _add_results(galleries: Galleries, fit: Analysis) -> None:
    if facts.has_contrasts(fit):
        galleries["changes"].add(draw_changes, table=facts.changes(fit))
    if fit.has("means") and (study := fit.design.regression) is not None:
        with suppress(InputError):  # too many groups to draw
            galleries["means"].add_targets(plots.means, study.targets.target, MOST_TARGETS)
        if study.groups:
            studied = study.targets.target
            galleries["variation"].add_targets(plots.variation, studied, MOST_DETAILED_TARGETS)
    if fit.has("pairs"):
        ratios = facts.ratios(fit).dropna(subset="estimate")
        shown = ratios.target[ratios.to_reference == ratios.to_reference.any()]
        galleries["pairs"].add_targets(plots.pairs, shown, MOST_TARGETS)
    # Copies in a reaction are plotted only if they are not a step towards another answer.
    if fit.has("concentrations"):
        galleries["concentrations"].add_samples(plots.concentrations, facts.concentrations(fit))
    elif not fit.options.reference:
        galleries["samples"].add_samples(plots.samples, facts.samples(fit))


def _allowed(fit: Analysis, most: int) -> int:
    """A panel of many targets has its values in the tables, and only a few plots as examples."""
    return most if len(fit.design.targets) <= MOST_TARGETS else max(most // 4, 1)


def _add_assay(gallery: Gallery, fit: Analysis) -> None:
    most, detailed = _allowed(fit, MOST_TARGETS), _allowed(fit, MOST_DETAILED_TARGETS)
    gallery.add_targets(plots.standard_curve, facts.levels(fit).target, most)
    if fit.design.qpcr is None:
        return
    # Far from any data, two of these plots would show little but the prior.
    near = facts.qpcr_rows(fit).query("role == 'standard' or (role != 'blank' and lam < 30)").target
    gallery.add_targets(plots.detection, near, detailed)
    gallery.add_targets(plots.scatter, facts.qpcr_targets(fit), detailed)
    gallery.add_targets(plots.molecules, near, detailed)
    runs = fit.design.qpcr.runs
    gallery.add_targets(plots.plates, runs.target[runs.target.duplicated()], most)


def _add_wells(gallery: Gallery, fit: Analysis) -> None:
    if fit.design.digital is not None:
        gallery.add_targets(plots.digital_wells, fit.design.digital.runs.target, MOST_TARGETS)
    gallery.add_targets(plots.curves, curved_wells(fit).target, MOST_TARGETS)
    gallery.add_targets(plots.melts, melted_wells(fit).target, MOST_TARGETS)
    _add_amplitudes(gallery, fit)
    maps, most = list(_maps(fit)), max(_allowed(fit, MOST_MAPS), 2)
    for choices in maps[:most]:
        gallery.add(plots.plate, **choices)
    if len(maps) > most:
        rest = count(len(maps) - most, "more plate map")
        gallery.omitted.append(f"{rest}, which have no more outliers than those shown")
