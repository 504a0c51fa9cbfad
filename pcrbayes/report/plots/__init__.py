"""Plots of a fit.

Each draws on `ax`, or on a new figure that belongs to no window, and returns the figure. Where a
fit has several targets, `target` names one. A plot of a fit that did not converge says so.
A new figure is as wide as one column of a journal, 89 mm, or as two, 183 mm.

Examples
--------
>>> import pcrbayes as pb
>>> fit = pb.fit(pb.simulate(random_seed=1), random_seed=1, progressbar=False)
>>> pb.plots.standard_curve(fit).axes[0].get_ylabel()
'Ct (cycles)'
"""

from pcrbayes.report.plots.assay import detection, scatter, standard_curve
from pcrbayes.report.plots.changes import fold_changes
from pcrbayes.report.plots.droplets import amplitudes
from pcrbayes.report.plots.estimates import (
    comparison,
    concentrations,
    digital_wells,
    pairs,
    plates,
    samples,
)
from pcrbayes.report.plots.groups import means, variation
from pcrbayes.report.plots.melts import melts
from pcrbayes.report.plots.signals import curves
from pcrbayes.report.plots.wells import molecules, plate

__all__ = [
    "amplitudes",
    "comparison",
    "concentrations",
    "curves",
    "detection",
    "digital_wells",
    "fold_changes",
    "means",
    "melts",
    "molecules",
    "pairs",
    "plate",
    "plates",
    "samples",
    "scatter",
    "standard_curve",
    "variation",
]
