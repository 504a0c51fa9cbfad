"""Which plots the page shows, and their SVG."""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from io import StringIO
from types import ModuleType
from typing import Any

import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from pcrbayes.errors import InputError
from pcrbayes.io.notes import count
from pcrbayes.report import facts, plots
from pcrbayes.report.plots import canvas
from pcrbayes.report.plots.droplets import kept_wells
from pcrbayes.report.plots.melts import melted_wells
from pcrbayes.report.plots.signals import curved_wells
from pcrbayes.report.plots.wells import mappable
from pcrbayes.results.analysis import Analysis

# A plot takes about a tenth of a second, and a reader's patience is bounded too.
MOST_TARGETS, MOST_DETAILED_TARGETS, MOST_MAPS = 8, 2, 4


@dataclass(frozen=True)
class Picture:
    svg: Markup
    title: str
    wide: bool


@dataclass
class Gallery:
    """The pictures of one section, what they show, and what was left out."""

    pictures: list[Picture] = field(default_factory=list)
    captions: list[str] = field(default_factory=list)
    omitted: list[str] = field(default_factory=list)

    def add(self, plot: Callable[..., Figure], fit: Analysis, **choices: Any) -> None:
        figure = plot(fit, **choices)
        title = figure.axes[0].get_title("left").replace(r"\$", "$")
        self.pictures.append(
            Picture(_svg(figure, title), title, figure.get_figwidth() == canvas.WIDE)
        )
        if plot in _CAPTIONS and _CAPTIONS[plot] not in self.captions:
            self.captions.append(_CAPTIONS[plot])

    def add_targets(
        self, plot: Callable[..., Figure], fit: Analysis, targets: Any, most: int
    ) -> None:
        names = list(dict.fromkeys(targets))
        for name in names[:most]:
            self.add(plot, fit, target=name)
        if len(names) > most:
            self.omitted.append(f"{plot.__name__} for {len(names) - most} of {len(names)} targets")


_CAPTIONS: dict[Callable[..., Figure], str] = {
    plots.standard_curve: "A standard curve flattens below one molecule, because a well that "
    "amplifies holds at least one. Non-detects stand at the last cycle.",
    plots.scatter: "Scatter comes from the sampling of molecules into a well, from chance in the "
    "first cycles of amplification, and from the instrument; their squares add up. Each point is "
    "one set of replicates, without non-detects and stray wells.",
    plots.curves: "A flagged curve is unfinished, hooked, spiked or low; wells.csv says which. "
    "Cts from curves may differ from the instrument's by a constant, which does no harm.",
    plots.melts: "A well of another product melts apart from the standards, or else from the "
    "strong wells. Its Ct is only a bound on the target's.",
    plots.amplitudes: "Uncertain partitions may be either, and the intervals allow for that. Large "
    "clouds are thinned in these plots; rare partitions are all shown.",
    plots.plate: "On a plate map, a pattern along an edge, a row or a column points to the plate. "
    "Scattered colour is chance, and a well with no replicate has little to differ from.",
    plots.digital_wells: "A digital well's own estimate allows for counting alone, with no "
    "correction for false positives or late partitions.",
}


def _svg(figure: Figure, title: str) -> Markup:
    text = StringIO()
    # The salt keeps ids the same from run to run, and apart from plot to plot.
    with matplotlib.rc_context({"svg.hashsalt": title}):
        figure.savefig(
            text,
            format="svg",
            dpi=130,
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
                gallery.add(plots.amplitudes, fit, **choice)
        if len(choices) > most:
            gallery.omitted.append(count(len(choices) - most, "more plot") + " of amplitudes")


@contextmanager
def _without_importing_jax() -> Iterator[None]:
    """Hide the lazy module that ArviZ leaves for JAX, if that is installed.

    Matplotlib asks it whether each array is JAX's, which would import JAX and take over a second.
    """
    is_lazy = "jax" in sys.modules and type(sys.modules["jax"]) is not ModuleType
    hidden = sys.modules.pop("jax") if is_lazy else None
    try:
        yield
    finally:
        if hidden is not None:
            sys.modules.setdefault("jax", hidden)


def galleries(fit: Analysis) -> dict[str, Gallery]:
    """Draw the plots of each section, whatever style the user has given matplotlib."""
    style: Any = {
        k: v for k, v in matplotlib.rcParamsDefault.items() if not k.startswith("backend")
    }
    style |= {"svg.fonttype": "none", "text.color": canvas.INK, "axes.labelcolor": canvas.INK}
    with matplotlib.rc_context(style), warnings.catch_warnings(), _without_importing_jax():
        # The browser draws the text, in whichever font has the letters.
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        return _galleries(fit)


def _galleries(fit: Analysis) -> dict[str, Gallery]:
    design = fit.design
    changes, samples, assay, wells = (Gallery() for _ in range(4))
    if facts.has_contrasts(fit):
        changes.add(plots.fold_changes, fit)
    means, variation = Gallery(), Gallery()
    if fit.has("means") and design.regression is not None:
        studied = design.regression.targets.target
        with suppress(InputError):  # too many groups to draw
            means.add_targets(plots.means, fit, studied, MOST_TARGETS)
        if design.regression.groups:
            variation.add_targets(plots.variation, fit, studied, MOST_DETAILED_TARGETS)
    measured = design.samples[design.samples.role.isin(["unknown", "positive"])]
    samples.add_targets(plots.samples, fit, measured.target, MOST_TARGETS)
    assay.add_targets(plots.standard_curve, fit, facts.levels(fit).target, MOST_TARGETS)
    if design.qpcr is not None:
        detailed, runs = facts.qpcr_targets(fit), design.qpcr.runs
        assay.add_targets(plots.plates, fit, runs.target[runs.target.duplicated()], MOST_TARGETS)
        # Far from any data, these two would show little but the prior.
        near = (
            facts.qpcr_rows(fit)
            .query("role == 'standard' or (role != 'blank' and lam < 30)")
            .target
        )
        assay.add_targets(plots.detection, fit, near, MOST_DETAILED_TARGETS)
        assay.add_targets(plots.scatter, fit, detailed, MOST_DETAILED_TARGETS)
        assay.add_targets(plots.molecules, fit, near, MOST_DETAILED_TARGETS)
    if design.digital is not None:
        wells.add_targets(plots.digital_wells, fit, design.digital.runs.target, MOST_TARGETS)
    wells.add_targets(plots.curves, fit, curved_wells(fit).target, MOST_TARGETS)
    wells.add_targets(plots.melts, fit, melted_wells(fit).target, MOST_TARGETS)
    _add_amplitudes(wells, fit)
    maps = list(_maps(fit))
    for choices in maps[:MOST_MAPS]:
        wells.add(plots.plate, fit, **choices)
    if len(maps) > MOST_MAPS:
        rest = count(len(maps) - MOST_MAPS, "more plate map")
        wells.omitted.append(f"{rest}, with no more stray wells than these")
    study = {"means": means, "variation": variation}
    return study | {"changes": changes, "samples": samples, "assay": assay, "wells": wells}
